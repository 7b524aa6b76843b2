use nzbox_sdk::testing::Test;

use crate::EXTENSION;

fn feed(items: &[&[u8]]) -> Vec<u8> {
    [&b"<?xml version='1.0'?>\n<rss xmlns:n='urn:n'><channel>"[..], &items.concat(), b"</channel></rss>"].concat()
}

fn filtered(xml: &[u8]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, xml).unwrap();
    assert_eq!(Test::feed(&file).option("MinSizeMB", "1").option("MaxSizeMB", "10").run(EXTENSION).exit_code, 93);
    std::fs::read(&file).unwrap()
}

#[test]
fn cuts_out_unwanted_items_in_any_encoding() {
    let blocked = b"<item><title><![CDATA[Film.2020.hdcam]]></title></item>";
    let small = b"<item><title>a</title><enclosure length='1000'/></item>";
    let large = b"<item><title>b</title><n:attr name='size' value='99000000'/></item>";
    let no_size = b"<item><title>c</title><enclosure length='0'/></item>";
    for accent in ["é".as_bytes(), b"\xe9"] {
        let good = [b"<item><title>", accent, b" &amp; x</title><enclosure length='5000000'/></item>"].concat();
        assert_eq!(filtered(&feed(&[&good, blocked, small, no_size, large])), feed(&[&good, no_size]));
    }
}

#[test]
fn a_broken_feed_is_left_to_the_daemon() {
    assert_eq!(filtered(b"<rss><item>"), b"<rss><item>");
}

#[test]
fn judges_single_items_by_whole_words() {
    let exit_code = |title| Test::feed_item(title).option("BlockedWords", "cam, web dl, -").run(EXTENSION).exit_code;
    assert_eq!(["Film.CAM.x264", "Film.WEB-DL", "Camp.Web.2020"].map(exit_code), [94, 94, 95]);
}
