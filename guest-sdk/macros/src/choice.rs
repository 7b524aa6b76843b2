//! `#[derive(Choice)]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Fields, LitStr, Result, Variant};

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let variants = match &input.data {
        Data::Enum(data) if !data.variants.is_empty() => &data.variants,
        _ => return Err(Error::new_spanned(&input.ident, "`Choice` needs an enum with at least one variant")),
    };
    let names = variants.iter().map(name).collect::<Result<Vec<_>>>()?;
    let variants = variants.iter().map(|variant| &variant.ident);
    let choice = &input.ident;
    Ok(quote! {
        impl ::nzbox_sdk::__private::Value for #choice {
            const SHAPE: ::nzbox_sdk::__private::Shape = ::nzbox_sdk::__private::Shape::Choice(&[#(#names),*]);

            fn parse(text: &str, _: ::nzbox_sdk::__private::Range) -> ::core::result::Result<Self, ::std::string::String> {
                ::nzbox_sdk::__private::choose(text, [#((#names, Self::#variants)),*])
            }
        }
    })
}

fn name(variant: &Variant) -> Result<String> {
    if !matches!(variant.fields, Fields::Unit) {
        return Err(Error::new_spanned(&variant.fields, "a choice cannot hold data"));
    }
    let mut name = variant.ident.to_string();
    for attribute in variant.attrs.iter().filter(|attribute| attribute.path().is_ident("choice")) {
        attribute.parse_nested_meta(|meta| {
            if !meta.path.is_ident("name") {
                return Err(meta.error("expected `name`"));
            }
            name = meta.value()?.parse::<LitStr>()?.value();
            Ok(())
        })?;
    }
    Ok(name)
}
