//! Hands the file's values to serde, in the spellings that leave no doubt about what was meant.
//!
//! A word may be in any case, a number or a switch may be in quotes or not, and a list of one needs no brackets.

use std::fmt::Display;
use std::ops::Range;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserializer, IntoDeserializer, Visitor};
use serde_spanned::de::{SpannedDeserializer, is_spanned};
use toml::Spanned;
use toml::de::DeValue;

const NOT_A_TABLE: &str = "this takes one value, and not a table; a name with a dot in it needs quotes";

pub struct Lenient<'de>(pub Spanned<DeValue<'de>>);

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Mismatch {
    pub message: String,
    /// That of the innermost value.
    pub span: Option<Range<usize>>,
}

impl<'de> Lenient<'de> {
    /// A single value as it is written, without its quotes.
    fn text(&self) -> Option<String> {
        Some(match self.0.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string(),
            DeValue::Float(number) => number.as_str().into(),
            DeValue::Boolean(switch) => switch.to_string(),
            DeValue::Datetime(time) => time.to_string(),
            DeValue::Array(_) | DeValue::Table(_) => return None,
        })
    }

    fn word(&self) -> Option<String> {
        self.text().map(|text| text.trim().to_ascii_lowercase().replace(['-', ' '], "_"))
    }

    fn switch(&self) -> Option<bool> {
        match &*self.word()? {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        }
    }

    /// A whole number, which may end in `k` for a thousand or `m` for a million.
    fn count(&self) -> Option<u64> {
        let text = self.text().filter(|text| !text.contains('.') || text.ends_with(char::is_alphabetic))?;
        parse_size::Config::new().with_byte_suffix(parse_size::ByteSuffix::Deny).parse_size(text.trim()).ok()
    }

    /// Gives an error the place of this value, unless it has one.
    fn placed<T>(self, visit: impl FnOnce(Self) -> Result<T, Mismatch>) -> Result<T, Mismatch> {
        let span = self.0.span();
        visit(self).map_err(|error| Mismatch { span: error.span.or(Some(span)), ..error })
    }
}

macro_rules! counts {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            match self.count() {
                Some(count) => self.placed(|_| visitor.visit_u64(count)),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient<'de> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.placed(|this| match (this.text(), this.0.into_inner()) {
            (_, DeValue::Array(items)) => SeqDeserializer::new(items.into_iter().map(Self)).deserialize_any(visitor),
            (_, DeValue::Table(table)) => {
                let entries = table.into_iter().map(|(key, value)| {
                    (Self(Spanned::new(key.span(), DeValue::String(key.into_inner()))), Self(value))
                });
                MapDeserializer::new(entries).deserialize_any(visitor)
            }
            (_, DeValue::Boolean(switch)) => visitor.visit_bool(switch),
            (Some(text), DeValue::String(_)) => visitor.visit_string(text),
            (Some(text), _) => Err(de::Error::invalid_value(de::Unexpected::Other(&text), &visitor)),
            (None, _) => Err(de::Error::custom("this number is too large")),
        })
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.placed(|this| visitor.visit_bool(this.switch().ok_or(de::Error::custom("write true or false"))?))
    }

    counts!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.placed(|this| match (this.text(), this.0.get_ref()) {
            (_, DeValue::Array(_)) => Err(de::Error::custom("this takes one value, and not a list")),
            (_, DeValue::Table(_)) => Err(de::Error::custom(NOT_A_TABLE)),
            // `state_dir = false` names no folder.
            (None, _) | (_, DeValue::Boolean(_)) => this.deserialize_any(visitor),
            (Some(text), _) => visitor.visit_string(text),
        })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.placed(|this| visitor.visit_some(this))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.text() {
            Some(_) => self.placed(|this| SeqDeserializer::new([this].into_iter()).deserialize_any(visitor)),
            // What one item makes of the table shows whether this is a list of tables or of values.
            None if self.0.get_ref().is_table() => self.placed(|this| {
                let span = this.0.span();
                let as_item = SeqDeserializer::new([this].into_iter()).deserialize_any(visitor).err();
                let of_values = as_item.filter(|error| error.message == NOT_A_TABLE && error.span == Some(span));
                Err(of_values.unwrap_or_else(|| de::Error::invalid_type(de::Unexpected::Map, &"a sequence")))
            }),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let span = self.0.span();
        self.placed(|this| match this.0.get_ref() {
            _ if is_spanned(name) => visitor.visit_map(SpannedDeserializer::new(this, span)),
            DeValue::Array(items) if items.iter().any(|item| item.get_ref().is_table()) => {
                Err(de::Error::custom("this is one table, so write its name in single brackets"))
            }
            DeValue::Table(_) | DeValue::Array(_) => this.deserialize_any(visitor),
            _ => Err(de::Error::custom("this is a table of keys, like [name] or { key = value }, and not one value")),
        })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.placed(|this| {
            let word = if this.switch() == Some(false) { Some("off".into()) } else { this.word() };
            let known = variants.iter().find(|variant| Some(variant.replace('-', "_")) == word);
            let text = known.map(ToString::to_string).or(this.text());
            let wrong = || de::Error::custom(format_args!("write one of `{}`", variants.join("`, `")));
            visitor.visit_enum(text.ok_or_else(wrong)?.into_deserializer())
        })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 f64 char str bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct map
        identifier
    }
}

impl<'de> IntoDeserializer<'de, Mismatch> for Lenient<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl de::Error for Mismatch {
    fn custom<T: Display>(message: T) -> Self {
        Self { message: message.to_string(), span: None }
    }
}
