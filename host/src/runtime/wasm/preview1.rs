//! Wraps a WASI preview 1 module as a component, so that every guest meets the same file system and policy.

use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as PREVIEW_1, WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER,
    WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasm_encoder::{ComponentExportKind, ComponentExportSection, ComponentSection, ImportSection, Module, RawSection};
use wasmparser::{Parser, Payload};
use wit_component::ComponentEncoder;

use super::imports::WASI;

/// The export by which compiled code shows that it opens files through the adapter.
pub(super) const MARK: &str = "nzbox-preview1";

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn adapt(original: &[u8]) -> Result<Vec<u8>, Failure> {
    let (mut module, mut is_command) = (Module::new(), false);
    for payload in Parser::new(0).parse_all(original) {
        let payload = payload?;
        match &payload {
            Payload::ImportSection(imports) => {
                module.section(&keeping_exit_code(imports.clone())?);
                continue;
            }
            Payload::ExportSection(exports) => {
                is_command = exports.clone().into_iter().map_while(Result::ok).any(|export| export.name == "_start");
            }
            _ => {}
        }
        if let Some((id, range)) = payload.as_section() {
            module.section(&RawSection { id, data: original.get(range).ok_or("it is cut short")? });
        }
    }
    let adapter =
        if is_command { WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER } else { WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER };
    let encoder = ComponentEncoder::default().validate(true).module(&module.finish());
    let component = encoder.and_then(|encoder| encoder.adapter(PREVIEW_1, adapter)?.encode());
    Ok(component.map_err(|error| format!("{error:#}"))?)
}

/// The component with its [`MARK`], if it needs one. Its author's tools may have added the adapter too.
pub(super) fn marked(component: &[u8]) -> Option<Vec<u8>> {
    let (mut depth, mut has_module, mut opens_files) = (0, false, false);
    for payload in Parser::new(0).parse_all(component) {
        match payload.ok()? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            Payload::ModuleSection { .. } => has_module |= depth == 1,
            Payload::ImportSection(imports) => {
                let mut imports = imports.into_imports().map_while(Result::ok);
                opens_files |= imports.any(|import| (import.module, import.name) == (PREVIEW_1, "path_open"));
            }
            _ => {}
        }
    }
    (has_module && opens_files).then(|| {
        let mut marked = component.to_vec();
        ComponentExportSection::new()
            .export(MARK, ComponentExportKind::Module, 0, None)
            .append_to_component(&mut marked);
        marked
    })
}

/// The adapter's `proc_exit` passes on only ok or error. `exit-with-code` has the same core signature.
fn keeping_exit_code(imports: wasmparser::ImportSectionReader) -> Result<ImportSection, Failure> {
    let (mut section, exit) = (ImportSection::new(), format!("wasi:cli/exit@{WASI}"));
    for import in imports.into_imports() {
        let import = import?;
        let (module, name) = match (import.module, import.name) {
            (PREVIEW_1, "proc_exit") => (exit.as_str(), "exit-with-code"),
            other => other,
        };
        section.import(module, name, RoundtripReencoder.entity_type(import.ty)?);
    }
    Ok(section)
}
