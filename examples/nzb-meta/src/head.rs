//! The `<head>` of an NZB.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use nzbox_sdk::Result;

/// The head comes first, and the list of articles after it can be huge.
const SEARCHED_BYTES: u64 = 256 * 1024;

#[derive(Default)]
pub(crate) struct Head {
    pub(crate) category: Option<String>,
    pub(crate) password: Option<String>,
}

impl Head {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut start = Vec::new();
        File::open(path)?.take(SEARCHED_BYTES).read_to_end(&mut start)?;
        let Some(bytes) = head_element(&start) else { return Ok(Self::default()) };
        // Many NZBs declare Latin-1 and hold UTF-8, so the bytes decide.
        let xml = str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned);

        let document = roxmltree::Document::parse(&xml)?;
        let meta = |kind: &str| {
            let of_kind = document.descendants().filter(|node| {
                node.has_tag_name("meta")
                    && node.attribute("type").is_some_and(|found| found.eq_ignore_ascii_case(kind))
            });
            of_kind.filter_map(|node| node.text()).map(str::trim).find(|text| !text.is_empty()).map(str::to_owned)
        };
        Ok(Self { category: meta("category"), password: meta("password") })
    }
}

fn head_element(xml: &[u8]) -> Option<&[u8]> {
    let find = |xml: &[u8], tag: &[u8]| xml.windows(tag.len()).position(|window| window == tag);
    let rest = &xml[find(xml, b"<head")?..];
    Some(&rest[..find(rest, b"</head>")? + b"</head>".len()])
}
