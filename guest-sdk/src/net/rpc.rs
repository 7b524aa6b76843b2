//! The daemon's JSON-RPC.

use super::{Request, Value};
use crate::{Context, Daemon, Result, bail, ensure};

impl Daemon {
    /// Calls one of the daemon's RPC methods with an array of parameters. Needs the feature `net` and, in the
    /// sandbox, a grant for the method.
    ///
    /// ```
    /// use nzbox_sdk::{Result, Scheduler, info, net::json};
    ///
    /// #[nzbox_sdk::extension(task_time = "*:00", allow(rpc = "listgroups", reason = "to count downloads"))]
    /// fn count(task: &Scheduler) -> Result {
    ///     let downloads = task.daemon.call("listgroups", json!([0]))?;
    ///     info!("{} downloads wait", downloads.as_array().map_or(0, Vec::len));
    ///     Ok(())
    /// }
    /// ```
    pub fn call(&self, method: &str, parameters: Value) -> Result<Value> {
        self.exchange(method, &parameters).with_context(|| format!("The RPC call {method} failed"))
    }

    fn exchange(&self, method: &str, parameters: &Value) -> Result<Value> {
        ensure!(parameters.is_array(), "the parameters must be an array");
        let port = self.option("ControlPort").filter(|port| !port.is_empty()).with_context(|| {
            format!("the daemon gave no address. In the sandbox, this needs a grant: --allow-rpc {method}")
        })?;
        let option = |name| self.option(name).unwrap_or_default();
        // NZBGet reads the keys in order, and takes all that follows "params" for parameters.
        let body = format!(r#"{{"id":1,"method":{},"params":{parameters}}}"#, Value::from(method));
        let request = Request::post(&format!("http://{}:{port}/jsonrpc", reachable_host(option("ControlIP"))))
            .basic_auth(option("ControlUsername"), option("ControlPassword"))
            .header("content-type", "application/json")
            .body(body);

        let mut reply = request.send()?.error_for_status()?.json()?;
        match &reply["error"] {
            Value::Null => reply.get_mut("result").map(Value::take).context("the reply has no result"),
            error => bail!("{}", error["message"].as_str().map_or_else(|| error.to_string(), str::to_owned)),
        }
    }
}

/// `ControlIP` is where the daemon listens, which may be everywhere.
fn reachable_host(listens_on: &str) -> String {
    match listens_on {
        "" | "0.0.0.0" => "127.0.0.1".to_owned(),
        "::" => "[::1]".to_owned(),
        ipv6 if ipv6.contains(':') && !ipv6.starts_with('[') => format!("[{ipv6}]"),
        host => host.to_owned(),
    }
}
