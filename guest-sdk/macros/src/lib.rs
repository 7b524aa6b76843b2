//! The macros of `nzbox-sdk`. They are documented there, and used through it.

mod choice;
mod docs;
mod extension;
mod handler;
mod options;
mod permission;
mod settings;

use proc_macro::TokenStream;
use syn::{DeriveInput, Error, Item, parse_macro_input};

#[expect(missing_docs, reason = "documented at the re-export, where the examples can compile")]
#[proc_macro_attribute]
pub fn extension(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let mut settings = settings::Settings::default();
    let parser = syn::meta::parser(|meta| settings.parse(meta));
    parse_macro_input!(arguments with parser);
    let mut item = parse_macro_input!(item as Item);

    // The item stays after an error, so that editors keep working in it.
    let glue = extension::expand(&settings, &mut item).unwrap_or_else(|error| {
        let error = error.into_compile_error();
        quote::quote!(#error fn main() {})
    });
    quote::quote!(#item #glue).into()
}

#[expect(missing_docs, reason = "documented at the re-export, where the examples can compile")]
#[proc_macro_derive(Options, attributes(option))]
pub fn options(input: TokenStream) -> TokenStream {
    options::expand(&parse_macro_input!(input as DeriveInput)).unwrap_or_else(Error::into_compile_error).into()
}

#[expect(missing_docs, reason = "documented at the re-export, where the examples can compile")]
#[proc_macro_derive(Choice, attributes(choice))]
pub fn choice(input: TokenStream) -> TokenStream {
    choice::expand(&parse_macro_input!(input as DeriveInput)).unwrap_or_else(Error::into_compile_error).into()
}
