//! Grants in words, and the form that gives them. What it shows and what it sends come from one value.

use maud::{Markup, html};

use super::super::actions::{fields_for, grants_in};
use super::super::{Fields, link};
use super::{View, hidden, sentence, text};
use crate::{Capability, Denial, Grants, Host, Result, dispatch, policy};

pub(super) fn label(capability: Capability) -> &'static str {
    match capability {
        Capability::Read => "Read",
        Capability::Write => "Read and change",
        Capability::Net => "Connect to",
        Capability::Rpc => "Call NZBGet's method",
        Capability::RpcAdmin => "Control NZBGet through",
        Capability::Env => "See the variable",
    }
}

/// Each by itself, with its words.
pub(super) fn one_by_one(grants: &Grants) -> Vec<(Grants, Markup)> {
    let allowed = grants.allowed().filter_map(|(capability, value)| {
        let is_folder =
            matches!(capability, Capability::Read | Capability::Write) && !std::path::Path::new(value).is_file();
        let words = html! { (label(capability)) " " code { (text(value)) } @if is_folder { " and all that is in it" } };
        Some((Grants::default().allow(capability, value).ok()?.clone(), words))
    });
    let limits = grants.limits().map(|(limit, amount)| {
        let words = html! { "A " (limit.noun()) " limit of " code { @if amount == 0 { "none" } @else { (amount) " " (limit.unit()) } } };
        (Grants::default().set_limit(limit, amount).clone(), words)
    });
    allowed.chain(limits).collect()
}

/// The extension that a form is about, and where the browser returns to.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub(super) host: &'a Host,
    pub(super) name: &'a str,
    pub(super) from: &'a str,
    pub(super) id: &'a str,
}

impl Subject<'_> {
    pub(super) fn fields(self, grants: &Grants) -> Markup {
        html! {
            (hidden("name", self.name)) (hidden("from", self.from)) (hidden("id", self.id))
            @for (name, value) in fields_for(grants) { (hidden(name, &value)) }
        }
    }

    /// `other` is a second button.
    pub(super) fn offer(self, grants: &Grants, other: Markup) -> Markup {
        let cautions = policy::cautions(grants, &self.host.0.setup().config);
        let doubts = dispatch::doubts_about_grant(&self.host.0, self.name, grants);
        let form = format!("allow-{}", &blake3::hash(format!("{}{grants:?}", self.id).as_bytes()).to_hex()[..12]);
        html! {
            form.offer id=(form) method="post" action="allow" {
                (self.fields(grants))
                p.caption { "Allow gives " (text(self.name)) " this, in every later run" }
                ul.plain {
                    @for (_, words) in one_by_one(grants) { li { (words) } }
                    @match grants.sandbox() {
                        Some(true) if grants.is_confined() => li { "It runs as a confined process, which can start programs" },
                        Some(true) => li { "It runs in the sandbox, as WebAssembly if it can" },
                        Some(false) => li { "It runs outside the sandbox" },
                        None => {},
                    }
                }
                @for doubt in &doubts { p.warning { (sentence(doubt)) } }
                @for caution in &cautions { p.warning.bad { (sentence(caution)) } }
                @if !cautions.is_empty() {
                    label.sure { input type="checkbox" name="sure" value="yes" required id={ (form) "-sure" }; " I have read the warning" }
                }
            }
            div.buttons { button.primary[cautions.is_empty()].danger[!cautions.is_empty()] form=(form) id={ (form) "-button" } { "Allow" } (other) }
        }
    }

    pub(super) fn remedy(self, denial: &Denial, other: Markup) -> Markup {
        html! {
            @match (denial.cause(), denial.remedy().and_then(|it| dispatch::stated_reason(&self.host.0, self.name, &it))) {
                (Some(cause), _) => p { (sentence(cause)) },
                (None, Some(reason)) => p { "It has no grant for that. Its author asks for one, " q { (text(&reason)) } "." },
                (None, None) => p { "It has no grant for that." },
            }
            @match denial.remedy() {
                Some(grants) => (self.offer(&grants, other)),
                None => {
                    @if let Some(command) = &denial.grant { p.dim { "Part of this is masked or not plain text, so correct it and run: " code { (text(command)) } } }
                    div.buttons { (other) }
                }
            }
        }
    }
}

/// For a grant that the operator has typed or picked.
pub(super) fn confirmation(host: &Host, fields: &Fields) -> Result<View> {
    let (name, grants) = (fields.get("name"), grants_in(fields)?);
    let cancel = html! { a.button href=(link("extension", &[("name", name)])) { "Cancel" } };
    let content = html! {
        h1 { "Grant " (text(name)) " more?" }
        div.card { (Subject { host, name, from: "extension", id: "" }.offer(&grants, cancel)) }
    };
    Ok(View { title: format!("Grant {name} more"), tab: "extensions", content })
}
