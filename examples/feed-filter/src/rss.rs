//! Cuts items out of an RSS feed, and leaves every other byte as it was.

use roxmltree::{Document, Error, Node, ParsingOptions};

/// `drops` gets each item's title, and its size in bytes if the feed tells.
pub(crate) fn without_items(xml: &[u8], drops: impl Fn(&str, Option<u64>) -> bool) -> Result<Vec<u8>, Error> {
    if let Ok(text) = str::from_utf8(xml) {
        return cut(text, drops).map(String::into_bytes);
    }
    // Any bytes survive a trip through Latin-1, whatever their real encoding.
    let text: String = xml.iter().copied().map(char::from).collect();
    Ok(cut(&text, drops)?.chars().map(|character| character as u8).collect())
}

fn cut(xml: &str, drops: impl Fn(&str, Option<u64>) -> bool) -> Result<String, Error> {
    let document = Document::parse_with_options(xml, ParsingOptions { allow_dtd: true, ..ParsingOptions::default() })?;
    let (mut kept, mut next) = (String::new(), 0);
    for item in document.descendants().filter(|node| node.has_tag_name("item")) {
        let title = item.children().find(|node| node.has_tag_name("title")).and_then(|node| node.text());
        // An item inside one that was dropped is gone already.
        if item.range().start >= next && drops(title.unwrap_or_default().trim(), size(item)) {
            kept += &xml[next..item.range().start];
            next = item.range().end;
        }
    }
    Ok(kept + &xml[next..])
}

/// Indexers give it as a Newznab attribute, or as the enclosure's length.
fn size(item: Node) -> Option<u64> {
    let sizes = item.children().filter_map(|node| match node.tag_name().name() {
        "attr" if node.attribute("name") == Some("size") => node.attribute("value"),
        "enclosure" => node.attribute("length"),
        _ => None,
    });
    sizes.filter_map(|size| size.parse().ok()).max().filter(|size| *size > 0)
}
