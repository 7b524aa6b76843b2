//! The sorts of access. Manifests ask for them, the policy grants them, and a runtime's refusals name them.

use crate::base::words::word_enum;

word_enum! {
    /// A sort of access that the operator can grant.
    Capability, "a permission" {
        /// Reading a file or folder.
        Read = "read",
        /// Reading and changing a file or folder.
        Write = "write",
        /// Connecting to a host and port.
        Net = "net",
        /// Calling one of the daemon's ordinary RPC methods.
        Rpc = "rpc",
        /// Calling an RPC method that amounts to control of the daemon.
        RpcAdmin = "rpc-admin",
        /// Seeing a variable that is otherwise withheld.
        Env = "env",
    }
}
