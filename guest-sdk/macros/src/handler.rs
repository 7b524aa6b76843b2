//! One function that handles one kind of event.

use heck::{ToPascalCase, ToTitleCase};
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Error, FnArg, Ident, LitStr, Result, Signature, Type, ext::IdentExt};

use crate::{docs, settings};

/// Each event type, and its word in the manifest's `kind`.
pub(crate) const EVENTS: [(&str, Option<&str>); 7] = [
    ("PostProcess", Some("POST-PROCESSING")),
    ("Scan", Some("SCAN")),
    ("Queue", Some("QUEUE")),
    ("Scheduler", Some("SCHEDULER")),
    ("Feed", Some("FEED")),
    ("FeedItem", Some("FEED")),
    ("Command", None),
];

const EXPECTED_EVENT: &str = "a handler's first argument is its event: `&PostProcess`, `&Scan`, `&Queue`, \
    `&Scheduler`, `&Feed`, `&FeedItem` or `&Command`. Other functions go in another impl block";

pub(crate) struct Handler {
    pub(crate) function: Ident,
    /// The last segment of the event's type, one of `EVENTS`.
    pub(crate) event: Ident,
    /// The type of the second argument, or of `self`.
    pub(crate) options: Option<Type>,
    pub(crate) command: Option<Command>,
    /// Calls the function with the locals `__event` and `__options`.
    pub(crate) call: TokenStream,
}

pub(crate) struct Command {
    pub(crate) name: String,
    pub(crate) action: String,
    pub(crate) description: Vec<String>,
}

impl Handler {
    /// Reads a function or, with an `owner`, a method. Takes `#[command]` out of its attributes.
    pub(crate) fn parse(signature: &Signature, attributes: &mut Vec<Attribute>, owner: Option<&Type>) -> Result<Self> {
        let command_attributes: Vec<_> = attributes.extract_if(.., |a| a.path().is_ident("command")).collect();
        let function = signature.ident.clone();
        if signature.asyncness.is_some() {
            return Err(Error::new_spanned(signature.asyncness, "a handler cannot be async: every SDK call blocks"));
        }

        let mut arguments = signature.inputs.iter().filter_map(|argument| match argument {
            FnArg::Typed(typed) => Some(&*typed.ty),
            FnArg::Receiver(_) => None,
        });
        let event =
            arguments.next().and_then(event_name).ok_or_else(|| Error::new_spanned(signature, EXPECTED_EVENT))?;
        let (options, call) = match (owner, signature.receiver()) {
            (Some(owner), Some(_)) => (Some(owner.clone()), quote!(__options.#function(&__event))),
            (Some(owner), None) => (None, quote!(<#owner>::#function(&__event))),
            (None, _) => match arguments.next() {
                Some(Type::Reference(options)) => {
                    (Some((*options.elem).clone()), quote!(#function(&__event, &__options)))
                }
                Some(options) => (Some(options.clone()), quote!(#function(&__event, __options))),
                None => (None, quote!(#function(&__event))),
            },
        };
        if let Some(extra) = arguments.next() {
            let message = "a handler takes only its event and its options. In an impl block, the options are `&self`";
            return Err(Error::new_spanned(extra, message));
        }

        let command = match command_attributes.first() {
            _ if event == "Command" => Some(Command::parse(&function, &command_attributes, attributes)?),
            Some(misplaced) => return Err(Error::new_spanned(misplaced, "this handler does not take a `&Command`")),
            None => None,
        };
        Ok(Self { function, event, options, command, call })
    }

    /// No two handlers may have the same.
    pub(crate) fn key(&self) -> (&Ident, Option<&str>) {
        (&self.event, self.command.as_ref().map(|command| command.name.as_str()))
    }
}

impl Command {
    fn parse(function: &Ident, command_attributes: &[Attribute], doc_attributes: &[Attribute]) -> Result<Self> {
        let words = function.unraw().to_string();
        let (mut name, mut action) = (words.to_pascal_case(), words.to_title_case());
        for attribute in command_attributes {
            attribute.parse_nested_meta(|meta| {
                match meta.path.require_ident()?.to_string().as_str() {
                    "name" => name = settings::parse_name(&meta)?,
                    "action" => action = meta.value()?.parse::<LitStr>()?.value(),
                    _ => return Err(meta.error("expected `name` or `action`")),
                }
                Ok(())
            })?;
        }
        Ok(Self { name, action, description: docs::paragraphs(doc_attributes) })
    }
}

fn event_name(argument: &Type) -> Option<Ident> {
    let Type::Reference(reference) = argument else { return None };
    let Type::Path(path) = &*reference.elem else { return None };
    let name = &path.path.segments.last()?.ident;
    EVENTS.iter().any(|(event, _)| name == event).then(|| name.clone())
}
