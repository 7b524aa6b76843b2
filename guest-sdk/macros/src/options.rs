//! `#[derive(Options)]`.

use heck::ToPascalCase;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::{
    Data, DeriveInput, Error, Field, Fields, Lit, LitInt, LitStr, Result, Token, ext::IdentExt, spanned::Spanned,
};

use crate::{docs, permission, settings};

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let fields = match &input.data {
        Data::Struct(data) if !matches!(data.fields, Fields::Unnamed(_)) => &data.fields,
        _ => return Err(Error::new_spanned(&input.ident, "`Options` needs a struct with named fields")),
    };
    let (mut names, mut declarations, mut readers) = (Vec::new(), Vec::new(), Vec::new());
    for (index, field) in fields.iter().enumerate() {
        let option = Declared::parse(field)?;
        let name = option.name.to_uppercase();
        if names.contains(&name) {
            return Err(Error::new_spanned(&field.ident, "another option has this name, letter case aside"));
        }
        names.push(name);
        declarations.push(option.declaration(field));
        let ident = &field.ident;
        readers.push(match option.role {
            Role::Value => quote!(#ident: Self::FIELDS[#index].value(daemon, prefix)?),
            Role::Section => quote!(#ident: ::nzbox_sdk::Options::read(daemon, prefix)?),
            Role::Multi(_) => quote!(#ident: Self::FIELDS[#index].repeated(daemon)?),
        });
    }
    let options = &input.ident;
    Ok(quote! {
        impl ::nzbox_sdk::Options for #options {
            const FIELDS: &'static [::nzbox_sdk::__private::Field] = &[#(#declarations),*];

            fn read(daemon: &::nzbox_sdk::Daemon, prefix: &str) -> ::nzbox_sdk::Result<Self> {
                ::core::result::Result::Ok(Self { #(#readers),* })
            }
        }
    })
}

enum Role {
    Value,
    Section,
    /// Holds the prefix: `Category` in `Category1.Name`.
    Multi(String),
}

/// What `#[option(...)]` says about one field.
struct Declared {
    name: String,
    role: Role,
    display_name: Option<String>,
    default: Option<String>,
    range: Option<(i64, i64)>,
    permissions: Vec<TokenStream>,
}

impl Declared {
    fn parse(field: &Field) -> Result<Self> {
        let name = field.ident.as_ref().map(|ident| ident.unraw().to_string().to_pascal_case()).unwrap_or_default();
        let mut option =
            Self { name, role: Role::Value, display_name: None, default: None, range: None, permissions: Vec::new() };
        for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("option")) {
            attribute.parse_nested_meta(|meta| option.parse_argument(&meta))?;
        }
        let describes_value = option.display_name.is_some()
            || option.default.is_some()
            || option.range.is_some()
            || !option.permissions.is_empty();
        if describes_value && !matches!(option.role, Role::Value) {
            return Err(Error::new_spanned(&field.ident, "a section takes only `name`; put the rest on its fields"));
        }
        Ok(option)
    }

    fn parse_argument(&mut self, meta: &ParseNestedMeta) -> Result<()> {
        match meta.path.require_ident()?.to_string().as_str() {
            "name" => self.name = settings::parse_name(meta)?,
            "display_name" => self.display_name = Some(meta.value()?.parse::<LitStr>()?.value()),
            "default" => {
                self.default = Some(match meta.value()?.parse()? {
                    Lit::Str(text) => text.value(),
                    Lit::Int(number) => number.base10_digits().to_owned(),
                    Lit::Bool(switch) => if switch.value { "yes" } else { "no" }.to_owned(),
                    other => return Err(Error::new_spanned(other, "expected a string, an integer, `true` or `false`")),
                });
            }
            "range" => {
                let input = meta.value()?;
                let min = input.parse::<LitInt>()?.base10_parse()?;
                input.parse::<Token![..=]>()?;
                self.range = Some((min, input.parse::<LitInt>()?.base10_parse()?));
            }
            "allow" => self.permissions.push(permission::parse(meta, true)?),
            "section" => self.role = Role::Section,
            "multi" => self.role = Role::Multi(settings::parse_name(meta)?),
            _ => {
                return Err(
                    meta.error("expected `default`, `range`, `allow`, `name`, `display_name`, `section` or `multi`")
                );
            }
        }
        Ok(())
    }

    fn declaration(&self, field: &Field) -> TokenStream {
        let Self { name, permissions, .. } = self;
        let ty = &field.ty;
        let sdk = quote_spanned!(ty.span()=> ::nzbox_sdk::__private);
        match &self.role {
            Role::Section => quote_spanned!(ty.span()=> #sdk::Field::section::<#ty>(#name)),
            Role::Multi(prefix) => quote_spanned!(ty.span()=> #sdk::Field::multi::<#ty>(#name, #prefix)),
            Role::Value => {
                let display_name = self.display_name.as_ref().unwrap_or(name);
                let description = docs::paragraphs(&field.attrs);
                let default = self.default.as_ref().map_or(quote!(None), |default| quote!(Some(#default)));
                let range = self.range.map_or(quote!(None), |(min, max)| quote!(Some((#min, #max))));
                // Spanned, so that a default that does not fit is reported at its field.
                quote_spanned!(ty.span()=> #sdk::Field::setting(#sdk::Setting {
                    name: #name,
                    display_name: #display_name,
                    description: &[#(#description),*],
                    default: #default,
                    range: #range,
                    shape: <#ty as #sdk::Value>::SHAPE,
                    permissions: &[#(#permissions),*],
                }))
            }
        }
    }
}
