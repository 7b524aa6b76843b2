//! Takes out of the Python runtime what no run uses and every launcher would load: functions' names, and the exports
//! that no other module asks for.

use std::collections::HashSet;

use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasm_encoder::{Component, ComponentSectionId, ExportSection, Module, RawSection};
use wasmparser::{BinaryReader, ComponentAlias, ExportSectionReader, Parser, Payload};

const HEADER_BYTES: usize = 8;
const CUSTOM: u8 = wasm_encoder::SectionId::Custom as u8;
const EXPORTS: u8 = wasm_encoder::SectionId::Export as u8;

pub(super) fn slim(component: &[u8]) -> wasmtime::Result<Vec<u8>> {
    let (wanted, mut slim) = (wanted_names(component)?, Component::new());
    for (id, data) in sections(component)? {
        let module = (id == ComponentSectionId::CoreModule as u8).then(|| slim_module(data, &wanted)).transpose()?;
        slim.section(&RawSection { id, data: module.as_deref().unwrap_or(data) });
    }
    Ok(slim.finish())
}

fn sections(wasm: &[u8]) -> wasmtime::Result<Vec<(u8, &[u8])>> {
    let (mut reader, mut sections) = (BinaryReader::new(wasm, 0), Vec::new());
    reader.read_bytes(HEADER_BYTES)?;
    while !reader.eof() {
        let (id, length) = (reader.read_u8()?, reader.read_var_u32()?);
        sections.push((id, reader.read_bytes(length as usize)?));
    }
    Ok(sections)
}

/// From whichever module.
fn wanted_names(component: &[u8]) -> wasmtime::Result<HashSet<&str>> {
    let mut names = HashSet::new();
    for payload in Parser::new(0).parse_all(component) {
        match payload? {
            Payload::ImportSection(imports) => {
                imports.into_imports().try_for_each(|import| import.map(|it| _ = names.insert(it.name)))?;
            }
            Payload::ComponentAliasSection(aliases) => {
                for alias in aliases {
                    if let ComponentAlias::CoreInstanceExport { name, .. } = alias? {
                        names.insert(name);
                    }
                }
            }
            _ => {}
        }
    }
    Ok(names)
}

fn slim_module(module: &[u8], wanted: &HashSet<&str>) -> wasmtime::Result<Vec<u8>> {
    let mut slim = Module::new();
    for (id, data) in sections(module)? {
        match id {
            CUSTOM if data.starts_with(b"\x04name") => {}
            EXPORTS => {
                let mut kept = ExportSection::new();
                for export in ExportSectionReader::new(BinaryReader::new(data, 0))? {
                    let export = export?;
                    if wanted.contains(export.name) {
                        RoundtripReencoder.parse_export(&mut kept, export)?;
                    }
                }
                slim.section(&kept);
            }
            _ => _ = slim.section(&RawSection { id, data }),
        }
    }
    Ok(slim.finish())
}
