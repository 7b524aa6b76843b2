//! Doc comments as manifest text.

use syn::{Attribute, Expr, ExprLit, Lit, Meta, MetaNameValue};

/// One string for each paragraph or list item. The web interface wraps lines itself.
pub(crate) fn paragraphs(attributes: &[Attribute]) -> Vec<String> {
    let text = attributes.iter().filter_map(doc_text).collect::<Vec<_>>().join("\n");
    let mut paragraphs: Vec<String> = Vec::new();
    let mut after_blank = true;
    for line in text.lines().map(str::trim) {
        match paragraphs.last_mut() {
            _ if line.is_empty() => {}
            Some(open) if !after_blank && !line.starts_with("- ") => *open = format!("{open} {line}"),
            _ => paragraphs.push(line.to_owned()),
        }
        after_blank = line.is_empty();
    }
    paragraphs
}

fn doc_text(attribute: &Attribute) -> Option<String> {
    match &attribute.meta {
        Meta::NameValue(MetaNameValue { path, value: Expr::Lit(ExprLit { lit: Lit::Str(text), .. }), .. })
            if path.is_ident("doc") =>
        {
            Some(text.value())
        }
        _ => None,
    }
}
