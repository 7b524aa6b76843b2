//! The `nzbox:extension` world.

#[allow(unsafe_code, missing_docs, unreachable_pub, reason = "generated calls across the component boundary")]
pub mod generated {
    wit_bindgen::generate!({
        path: "wit",
        world: "extension",
        pub_export_macro: true,
        default_bindings_module: "::nzbox_sdk::__private::bindings",
    });
}

pub(crate) use generated::nzbox::extension as host;
