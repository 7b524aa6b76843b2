//! The types that an option can have.

use std::fmt;
use std::path::PathBuf;

/// The bounds from `#[option(range = ...)]`.
pub type Range = Option<(i64, i64)>;

/// How the web interface shows an option.
#[derive(Clone, Copy)]
pub enum Shape {
    /// A text box.
    Text,
    /// A text box that hides what it holds.
    Password,
    /// A number.
    Integer {
        /// The bounds of the Rust type.
        limits: (i64, i64),
    },
    /// `yes` or `no`.
    Switch,
    /// One of these words.
    Choice(&'static [&'static str]),
}

/// The type of an option.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an option",
    note = "use `String`, `PathBuf`, `Password`, `bool`, an integer, an enum that derives `Choice`, or a `Vec` or `Option` of one",
    note = "a struct of options needs `#[option(section)]`, and a `Vec` of them `#[option(multi = \"Prefix\")]`"
)]
pub trait Value: Sized {
    /// How the web interface shows it.
    const SHAPE: Shape;

    /// The error says how to fix the value.
    fn parse(text: &str, range: Range) -> Result<Self, String>;
}

/// A secret option. The web interface hides it, and so does `{:?}`.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(String);

impl Password {
    /// The secret itself, exactly as the user wrote it.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Password(***)")
    }
}

impl Shape {
    /// The value of an option that has no default.
    pub(crate) const fn implied_text(self) -> &'static str {
        match self {
            Self::Switch => "no",
            Self::Choice([first, ..]) => first,
            _ => "",
        }
    }

    pub(crate) const fn choices(self) -> &'static [&'static str] {
        match self {
            Self::Switch => &["yes", "no"],
            Self::Choice(choices) => choices,
            _ => &[],
        }
    }

    /// Panics, at compile time, if the default or the range does not suit the type.
    pub(crate) const fn check(self, default: Option<&str>, range: Range) {
        if let Self::Integer { limits } = self {
            let (min, max) = if let Some(range) = range { range } else { limits };
            assert!(limits.0 <= min && min <= max && max <= limits.1, "the range is empty, or too wide for the type");
            if let Some(default) = default {
                let fits = matches!(i64::from_str_radix(default, 10), Ok(number) if min <= number && number <= max);
                assert!(fits, "the default is not a whole number within the range");
            }
        } else if let (Some(default), mut choices @ [_, ..]) = (default, self.choices()) {
            while let [choice, rest @ ..] = choices
                && !choice.eq_ignore_ascii_case(default)
            {
                choices = rest;
            }
            assert!(!choices.is_empty(), "the default is not one of the choices");
        }
    }
}

/// Picks the choice that `text` names.
pub fn choose<T, const N: usize>(text: &str, choices: [(&str, T); N]) -> Result<T, String> {
    let names = choices.each_ref().map(|(name, _)| *name);
    let found = choices.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|(_, choice)| choice).ok_or_else(|| format!("use one of {}", names.join(", ")))
}

impl Value for String {
    const SHAPE: Shape = Shape::Text;

    fn parse(text: &str, _: Range) -> Result<Self, String> {
        Ok(text.trim().to_owned())
    }
}

impl Value for PathBuf {
    const SHAPE: Shape = Shape::Text;

    fn parse(text: &str, _: Range) -> Result<Self, String> {
        Ok(text.trim().into())
    }
}

impl Value for Password {
    const SHAPE: Shape = Shape::Password;

    fn parse(text: &str, _: Range) -> Result<Self, String> {
        Ok(Self(text.to_owned()))
    }
}

impl Value for bool {
    const SHAPE: Shape = Shape::Switch;

    fn parse(text: &str, _: Range) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "yes" | "true" | "on" | "1" => Ok(true),
            "no" | "false" | "off" | "0" => Ok(false),
            _ => Err("use yes or no".to_owned()),
        }
    }
}

impl<T: Value> Value for Vec<T> {
    const SHAPE: Shape = text_shape(T::SHAPE);

    fn parse(text: &str, range: Range) -> Result<Self, String> {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        items.map(|item| T::parse(item, range).map_err(|fix| format!("in place of \"{item}\", {fix}"))).collect()
    }
}

impl<T: Value> Value for Option<T> {
    const SHAPE: Shape = text_shape(T::SHAPE);

    fn parse(text: &str, range: Range) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Ok(None);
        }
        T::parse(text, range).map(Some).map_err(|fix| format!("{fix}, or leave it empty"))
    }
}

/// Only a text box can hold a list, or nothing.
const fn text_shape(item: Shape) -> Shape {
    if matches!(item, Shape::Password) { item } else { Shape::Text }
}

fn integer(text: &str, (min, max): (i64, i64)) -> Result<i64, String> {
    let number = text.trim().parse().ok().filter(|number| (min..=max).contains(number));
    number.ok_or_else(|| format!("use a whole number from {min} to {max}"))
}

macro_rules! integers {
    ($($integer:ty),+) => {$(
        const _: () = {
            const MAX: i64 = if <$integer>::MAX as i128 > i64::MAX as i128 { i64::MAX } else { <$integer>::MAX as i64 };
            const LIMITS: (i64, i64) = (<$integer>::MIN as i64, MAX);

            impl Value for $integer {
                const SHAPE: Shape = Shape::Integer { limits: LIMITS };

                fn parse(text: &str, range: Range) -> Result<Self, String> {
                    let (min, max) = range.unwrap_or(LIMITS);
                    integer(text, (min.max(LIMITS.0), max.min(LIMITS.1))).map(|number| number as Self)
                }
            }
        };
    )+};
}

integers!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize);
