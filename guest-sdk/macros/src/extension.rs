//! `#[extension]`: the manifest, the dispatcher and the entry points.

use heck::{ToPascalCase, ToShoutySnakeCase, ToTitleCase};
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ImplItem, Item, Result};

use crate::docs;
use crate::handler::{Command, EVENTS, Handler};
use crate::settings::Settings;

pub(crate) fn expand(settings: &Settings, item: &mut Item) -> Result<TokenStream> {
    let (handlers, description) = parse_handlers(item)?;
    check(settings, &handlers)?;
    let manifest = manifest(settings, &handlers, description);
    let arms = handlers.iter().map(|handler| arm(settings, handler));

    Ok(quote! {
        /// This extension, for `nzbox_sdk::testing::Test::run`.
        const EXTENSION: ::nzbox_sdk::Extension = {
            use ::nzbox_sdk::__private as __sdk;

            const MANIFEST: __sdk::Manifest = #manifest;
            const JSON: [u8; MANIFEST.json_len()] = MANIFEST.json();
            __sdk::embed_manifest!(JSON);

            __sdk::extension(&JSON, |__daemon| match __sdk::Kind::of(__daemon)? {
                #(#arms)*
                other => other.unhandled(),
            })
        };

        ::nzbox_sdk::__private::entry_points!(EXTENSION);
    })
}

fn parse_handlers(item: &mut Item) -> Result<(Vec<Handler>, Vec<String>)> {
    match item {
        Item::Fn(function) if function.sig.ident == "main" => {
            let name = std::mem::replace(&mut function.sig.ident, syn::parse_quote!(__main));
            Err(Error::new_spanned(name, "give the handler another name: `#[extension]` writes `main`"))
        }
        Item::Fn(function) => {
            Ok((vec![Handler::parse(&function.sig, &mut function.attrs, None)?], docs::paragraphs(&function.attrs)))
        }
        Item::Impl(block) => {
            let mut handlers = Vec::new();
            for item in &mut block.items {
                if let ImplItem::Fn(method) = item {
                    handlers.push(Handler::parse(&method.sig, &mut method.attrs, Some(&block.self_ty))?);
                }
            }
            if handlers.is_empty() {
                return Err(Error::new_spanned(
                    &block.self_ty,
                    "add a handler, such as `fn run(download: &PostProcess)`",
                ));
            }
            Ok((handlers, docs::paragraphs(&block.attrs)))
        }
        other => Err(Error::new_spanned(other, "`#[extension]` goes on a function or an impl block")),
    }
}

fn check(settings: &Settings, handlers: &[Handler]) -> Result<()> {
    for (index, handler) in handlers.iter().enumerate() {
        if let Some(earlier) = handlers[..index].iter().find(|earlier| earlier.key() == handler.key()) {
            let message =
                format!("`{}` already handles this. Other functions go in another impl block", earlier.function);
            return Err(Error::new_spanned(&handler.function, message));
        }
    }
    if let Some(event) = settings.queue_events.first().filter(|_| !handles(handlers, "Queue")) {
        return Err(Error::new_spanned(event, "`queue_events` needs a handler that takes a `&Queue`"));
    }
    if let Some(time) = settings.task_time.as_ref().filter(|_| !handles(handlers, "Scheduler")) {
        return Err(Error::new_spanned(time, "`task_time` needs a handler that takes a `&Scheduler`"));
    }
    Ok(())
}

fn handles(handlers: &[Handler], event: &str) -> bool {
    handlers.iter().any(|handler| handler.event == event)
}

fn arm(settings: &Settings, handler: &Handler) -> TokenStream {
    let Handler { event, call, .. } = handler;
    let queue_events = &settings.queue_events;
    let pattern = match &handler.command {
        Some(Command { name, .. }) => quote!(Command(#name)),
        None if event != "Queue" => quote!(#event),
        None if queue_events.is_empty() => quote!(Queue(Some(_))),
        None => quote!(Queue(Some(#(::nzbox_sdk::QueueEvent::#queue_events)|*))),
    };
    let options = handler.options.iter();
    quote! {
        __sdk::Kind::#pattern => {
            let __event = <::nzbox_sdk::#event as __sdk::Event>::read(__daemon)?;
            #(let __options = <#options as ::nzbox_sdk::Options>::read(__daemon, "")?;)*
            __sdk::Answer::<::nzbox_sdk::#event>::exit_code(#call)
        }
    }
}

fn manifest(settings: &Settings, handlers: &[Handler], mut description: Vec<String>) -> TokenStream {
    let package = |key| std::env::var(format!("CARGO_PKG_{key}")).unwrap_or_default();
    let name = settings.name.clone().unwrap_or_else(|| package("NAME").to_pascal_case());
    let display_name = settings.display_name.clone().unwrap_or_else(|| name.to_title_case());
    let about = if description.is_empty() { package("DESCRIPTION") } else { description.remove(0) };
    let about = about.split_whitespace().collect::<Vec<_>>().join(" ");
    let (version, license, author) = (package("VERSION"), package("LICENSE"), package("AUTHORS").replace(':', ", "));
    let homepage = Some(package("HOMEPAGE")).filter(|url| !url.is_empty()).unwrap_or_else(|| package("REPOSITORY"));

    let mut kinds: Vec<_> =
        EVENTS.iter().filter_map(|(event, word)| word.filter(|_| handles(handlers, event))).collect();
    kinds.dedup();
    let kind = kinds.join("/");
    let queue_events: Vec<_> =
        settings.queue_events.iter().map(|event| event.to_string().to_shouty_snake_case()).collect();
    let queue_events = queue_events.join(", ");
    let task_time = settings.task_time.as_ref().map(|time| time.value()).unwrap_or_default();

    let fields = match handlers.iter().find_map(|handler| handler.options.as_ref()) {
        Some(options) => quote!(<#options as ::nzbox_sdk::Options>::FIELDS),
        None => quote!(&[]),
    };
    let commands = handlers.iter().filter_map(|handler| handler.command.as_ref()).map(|command| {
        let Command { name, action, description } = command;
        quote!(__sdk::Button { name: #name, action: #action, description: &[#(#description),*] })
    });
    let permissions = &settings.permissions;

    quote!(__sdk::Manifest {
        texts: &[
            ("name", #name),
            ("displayName", #display_name),
            ("kind", #kind),
            ("version", #version),
            ("author", #author),
            ("homepage", #homepage),
            ("license", #license),
            ("about", #about),
            ("queueEvents", #queue_events),
            ("taskTime", #task_time),
        ],
        description: &[#(#description),*],
        fields: #fields,
        commands: &[#(#commands),*],
        permissions: &[#(#permissions),*],
    })
}
