//! Vets the parameters of the ordinary methods that make the daemon write files. Pure.
//!
//! NZBGet reads them as one flat row, and decodes escapes in its own way: to it, `\u012e` is a dot. So they are parsed
//! here, judged in that row, and written out again with the fewest escapes.

use roxmltree::Node;
use serde_json::Value;

use crate::protocol::deputy;

type Checked<T> = Result<T, &'static str>;

const SHAPE: &str = "its parameters are not those of the method";
const MAX_DEPTH: usize = 64;

pub(super) fn needs_vetting(method: &str) -> bool {
    ["append", "appendurl", "editqueue"].contains(&method)
}

/// An address that a call makes the daemon fetch.
#[derive(Debug, PartialEq)]
pub(crate) struct Fetch {
    pub(super) host: String,
    pub(super) port: u16,
    /// With no name given, the server chooses one, and may so have an archive unpacked.
    pub(super) is_named_by_server: bool,
}

/// Gives the parameters as they go to the daemon.
pub(super) fn vet_json(method: &str, params: &str) -> Checked<(String, Option<Fetch>)> {
    let params: Value = params.parse().map_err(|_| SHAPE)?;
    vet(method, &params, true).map(|fetch| (params.to_string(), fetch))
}

/// Takes a whole call, and gives its `<params>`.
pub(super) fn vet_xml(method: &str, call: &str) -> Checked<(String, Option<Fetch>)> {
    // The parser goes one call deeper for each open element.
    let mut depth = 0usize;
    for tag in call.split('<').skip(1) {
        match tag.split('>').next().unwrap_or_default() {
            tag if tag.starts_with('!') || tag.contains(['"', '\'']) && !tag.starts_with("?xml ") => return Err(SHAPE),
            tag if tag.starts_with('?') && depth > 0 => return Err(SHAPE),
            tag if tag.starts_with('/') => depth = depth.saturating_sub(1),
            tag if !tag.ends_with(['/', '?']) => depth += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(SHAPE);
        }
    }
    let document = roxmltree::Document::parse(call.trim_start()).map_err(|_| "it is not well-formed XML")?;
    let params = document.root_element().children().find(|node| node.has_tag_name("params")).ok_or(SHAPE)?;
    let values = elements(params).map(|param| from_xml(elements(param).next().ok_or(SHAPE)?));
    let values = values.collect::<Checked<Vec<_>>>()?;
    let written: String = values.iter().map(|value| format!("<param>{}</param>\n", to_xml(value))).collect();
    vet(method, &values.into(), false).map(|fetch| (format!("\n<params>\n{written}</params>\n</methodCall>\n"), fetch))
}

fn elements<'a, 'b>(node: Node<'a, 'b>) -> impl Iterator<Item = Node<'a, 'b>> {
    node.children().filter(Node::is_element)
}

fn from_xml(value: Node) -> Checked<Value> {
    let text = |node: Node| node.children().filter(Node::is_text).filter_map(|it| it.text()).collect::<String>();
    let Some(typed) = elements(value).next() else { return Ok(text(value).into()) };
    let member = |member: Node| {
        let part = |name| elements(member).find(|node| node.has_tag_name(name)).ok_or(SHAPE);
        Ok((text(part("name")?), from_xml(part("value")?)?))
    };
    match typed.tag_name().name() {
        "string" => Ok(text(typed).into()),
        "int" | "i4" => text(typed).trim().parse::<i64>().map(Value::from).map_err(|_| SHAPE),
        "boolean" => Ok((text(typed).trim() == "1").into()),
        "array" => elements(typed).flat_map(elements).map(from_xml).collect(),
        "struct" => elements(typed).map(member).collect(),
        _ => Err(SHAPE),
    }
}

fn to_xml(value: &Value) -> String {
    let escaped = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let member =
        |(name, value): (&String, _)| format!("<member><name>{}</name>{}</member>", escaped(name), to_xml(value));
    let typed = match value {
        Value::String(text) => format!("<string>{}</string>", escaped(text)),
        Value::Bool(is_true) => format!("<boolean>{}</boolean>", u8::from(*is_true)),
        Value::Array(items) => format!("<array><data>{}</data></array>", items.iter().map(to_xml).collect::<String>()),
        Value::Object(members) => format!("<struct>{}</struct>", members.iter().map(member).collect::<String>()),
        number => format!("<int>{number}</int>"),
    };
    format!("<value>{typed}</value>")
}

/// Adds each value to the row. One that is no text is `None`.
fn flatten<'a>(value: &'a Value, do_keys_count: bool, row: &mut Vec<Option<&'a str>>) -> Checked<()> {
    match value {
        Value::String(text) => row.push(Some(text)),
        Value::Array(items) => items.iter().try_for_each(|item| flatten(item, do_keys_count, row))?,
        Value::Object(members) => {
            for (key, value) in members {
                row.extend(do_keys_count.then_some(Some(key.as_str())));
                flatten(value, do_keys_count, row)?;
            }
        }
        Value::Bool(_) => row.push(None),
        Value::Number(number) if number.is_i64() => row.push(None),
        _ => return Err(SHAPE),
    }
    Ok(())
}

fn vet(method: &str, params: &Value, do_keys_count: bool) -> Checked<Option<Fetch>> {
    let mut row = Vec::new();
    flatten(params, do_keys_count, &mut row)?;
    // Both methods have had several signatures. In each, the texts come in one of these orders.
    match (method, &row.iter().flatten().copied().collect::<Vec<_>>()[..]) {
        ("editqueue", [action, text]) => vet_edit(action, text).map(|()| None),
        ("editqueue", _) => Err(SHAPE),
        (_, [name, content, category, rest @ ..]) if row[..3].iter().all(Option::is_some) => {
            vet_append(name, content, category, rest)
        }
        (_, [name, category, content, rest @ ..]) => vet_append(name, content, category, rest),
        _ => Err(SHAPE),
    }
}

fn vet_edit(action: &str, text: &str) -> Checked<()> {
    deputy::check_text(text)?;
    match action.to_ascii_lowercase().as_str() {
        action if !action.chars().all(|c| c.is_ascii_alphabetic()) => Err(SHAPE),
        "groupsetname" => deputy::check_name(text),
        action if action.ends_with("name") || action == "filesplit" => deputy::check_raw_name(text),
        action if action.ends_with("category") => deputy::check_category(text),
        action if action.ends_with("dupekey") => deputy::check_label(text),
        _ => text.split_once('=').map_or(Ok(()), |(name, value)| deputy::check_parameter(name, value)),
    }
}

/// `rest` is the key and the mode for duplicates, and then parameters.
fn vet_append(name: &str, content: &str, category: &str, rest: &[&str]) -> Checked<Option<Fetch>> {
    deputy::check_category(category)?;
    rest.iter().try_for_each(|text| deputy::check_text(text))?;
    rest.first().map_or(Ok(()), |key| deputy::check_label(key))?;
    for pair in rest.get(2..).unwrap_or_default().chunks_exact(2) {
        // The daemon does not decode these, and stores them with their escapes.
        let stored = Value::from(pair).to_string().replace(['&', '<', '>'], "&amp;");
        deputy::check_text(&stored).and(deputy::check_parameter(pair[0], pair[1]))?;
    }
    if deputy::is_archive(name) {
        return Err("the daemon would write and unpack an archive with its own rights; append each NZB by itself");
    }
    if !(name.is_empty() && deputy::is_url(content)) {
        deputy::check_name(name)?;
    }
    if !deputy::is_url(content) {
        return Ok(None);
    }
    deputy::check_text(content)?;
    let (scheme, address) = content.split_once("://").unwrap_or_default();
    let authority = address.split('/').next().and_then(|it| it.parse::<http::uri::Authority>().ok());
    let authority = authority.ok_or("its URL has no proper host")?;
    let has_port = authority.as_str().rsplit('@').next().is_some_and(|it| it.len() > authority.host().len());
    let usual = (!has_port).then_some(if scheme.eq_ignore_ascii_case("https") { 443 } else { 80 });
    let port = authority.port_u16().or(usual).filter(|_| authority.as_str().matches('@').count() < 2);
    let port = port.ok_or("its URL has no proper host")?;
    Ok(Some(Fetch { host: authority.host().into(), port, is_named_by_server: name.is_empty() }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn xml_call(params: &Value) -> String {
        let params: String =
            params.as_array().unwrap().iter().map(|it| format!("<param>{}</param>", to_xml(it))).collect();
        format!("<methodCall><methodName>x</methodName><params>{params}</params></methodCall>")
    }

    fn passes(method: &str, params: Value) -> bool {
        let (json, xml) = (vet_json(method, &params.to_string()), vet_xml(method, &xml_call(&params)));
        assert_eq!(json.is_ok(), xml.is_ok(), "{params}");
        json.is_ok()
    }

    #[test]
    fn append_is_vetted_in_each_of_its_signatures() {
        let forms = |name: &str, category: &str| {
            [
                json!([name, "eA==", category, 0, false, false, "key", 0, "SCORE", [["*Unpack:Password", "x"]]]),
                json!([name, "http://indexer.example/get", category, 0, false, false, "", 0, "SCORE", true]),
                json!([name, category, 0, false, "eA=="]),
                json!([[name], category, false, "eA=="]),
            ]
        };
        assert!(forms("AC/DC.nzb", "Movies > HD").into_iter().all(|params| passes("append", params)));
        for (name, category) in
            [("../../other/backup.zip", ""), ("a.ZIP.", ""), ("/x", ""), ("a", "../scripts"), ("a", "<b>")]
        {
            assert!(!forms(name, category).into_iter().any(|params| passes("appendurl", params)), "{name} {category}");
        }
    }

    #[test]
    fn a_parameter_cannot_hide_its_name() {
        let with =
            |name| json!(["a.nzb", "eA==", "", 0, false, false, "imdb=1", 0, "SCORE", [[name, "a=b"], ["c", ""]]]);
        assert!(passes("append", with("Key")) && !passes("append", with("*DNZB:Details=javascript:")));
    }

    #[test]
    fn editqueue_is_vetted_by_its_action() {
        for (action, text) in [("GroupSetName", "AC/DC"), ("GroupPause", ""), ("HistorySetParameter", "Key=a/../b")] {
            assert!(
                passes("editqueue", json!([action, text, [1]])) && passes("editqueue", json!([action, 0, text, 1]))
            );
        }
        for (action, text) in [
            ("HistorySetName", "a/../../b"),
            ("historysetname", "a/b"),
            ("FileSplit", "../b"),
            ("HistorySetName", "nzbox:home"),
            ("GroupSetName", ". ."),
            ("GroupApplyCategory", "a\\..\\.."),
            ("GroupSetDupeKey", "<img>"),
            ("GroupSetParameter", "a=b\nc"),
            ("GroupSetParameter", "*DNZB:Details=javascript:x"),
        ] {
            assert!(!passes("editqueue", json!([action, 0, text, [1]])), "{action} {text}");
        }
    }

    #[test]
    fn no_escape_is_left_for_the_daemon_to_misread() {
        let (json, _) = vet_json("editqueue", r#"["GroupSetCategory", "\u012e\u012e\u012f", 1]"#).unwrap();
        let call = xml_call(&json!(["GroupSetCategory", "@", 1])).replace('@', "&#302;&#x12e;");
        assert!(json.contains("ĮĮį") && vet_xml("editqueue", &call).unwrap().0.contains("<string>ĮĮ</string>"));
    }

    #[test]
    fn a_url_names_its_port() {
        let port = |url| vet_append("", url, "", &[]).map(|fetch| fetch.unwrap().port).ok();
        assert_eq!(["HTTPS://a.example/x?y", "http://u:p@[::1]:06789/x"].map(port), [Some(443), Some(6789)]);
        assert_eq!(["http://a:72325/", "http://a:6789x/", "http://a/x\r\nB: c"].map(port), [None; 3]);
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn any_text_is_sent_as_it_was_judged(text in r"[a-z./\\&<>#;\]\PC]{0,12}") {
            let params = json!(["GroupSetParameter", text, [1]]);
            if let Ok((written, _)) = vet_xml("editqueue", &xml_call(&params)) {
                prop_assert_eq!(&vet_xml("editqueue", &format!("<methodCall>{written}")).unwrap().0, &written);
                prop_assert!(!written.contains("&#"));
                prop_assert_eq!(vet_json("editqueue", &params.to_string()).unwrap().0, params.to_string());
            }
        }
    }
}
