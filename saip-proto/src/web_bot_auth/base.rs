//! The signature base of RFC 9421, section 2.5.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sfv::{BareItem, Dictionary, FieldType, InnerList, Item, List, ListEntry, ListSerializer, Parser};

use super::{Error, Message};

const MAX_COMPONENTS: usize = 32;
const MAX_BASE_LEN: usize = 32 << 10;
/// The longest field that is parsed.
const MAX_FIELD_LEN: usize = 8 << 10;
const FORM_ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*').remove(b'-').remove(b'.').remove(b'_');

pub fn of(message: &Message<'_>, input: &InnerList) -> Result<String, Error> {
    if input.items.len() > MAX_COMPONENTS {
        return Err(Error(format!("a signature covers at most {MAX_COMPONENTS} components")));
    }
    let mut base = String::with_capacity(512);
    for (place, component) in input.items.iter().enumerate() {
        let start = base.len();
        ListSerializer::with_buffer(&mut base).item(component);
        let value = if input.items[..place].contains(component) {
            Err("it is covered twice".into())
        } else {
            value(message, component)
        };
        let value = value.map_err(|Error(cause)| {
            Error(format!("the component {} cannot be signed: {cause}", &base[start..base.len().min(start + 80)]))
        })?;
        base.extend([": ", &value, "\n"]);
        if base.len() > MAX_BASE_LEN {
            return Err("the covered components are longer than 32 KiB".into());
        }
    }
    base.push_str("\"@signature-params\": ");
    let mut serializer = ListSerializer::with_buffer(&mut base);
    let mut list = serializer.inner_list();
    list.items(&input.items);
    list.finish().parameters(&input.params);
    Ok(base)
}

/// A field with all its lines, as a structured type.
pub fn parsed<T: FieldType>(headers: &HeaderMap, name: &HeaderName) -> Result<T, Error> {
    let text = field(headers, name).map_err(|Error(cause)| Error(format!("{name} cannot be read: {cause}")))?;
    if text.len() > MAX_FIELD_LEN {
        return Err(Error(format!("{name} is longer than 8 KiB")));
    }
    Parser::new(&*text)
        .parse()
        .map_err(|error| Error(format!("{name} is not the structured field that it should be: {error}")))
}

pub fn name(component: &Item) -> &str {
    component.bare_item.as_string().map_or("", |name| name.as_str())
}

pub fn text<'a>(parameters: &'a sfv::Parameters, name: &str) -> Option<&'a str> {
    Some(parameters.get(name)?.as_string()?.as_str())
}

fn value<'a>(message: &Message<'a>, component: &Item) -> Result<Cow<'a, str>, Error> {
    let (name, parameters) = (name(component), &component.params);
    let (path, query) = message.target.split_once('?').unwrap_or((message.target, ""));
    let scheme = if message.is_https { "https" } else { "http" };
    Ok(match (name, parameters.len()) {
        ("@method", 0) => message.method.into(),
        ("@authority", 0) => message.authority().into(),
        ("@scheme", 0) => scheme.into(),
        ("@target-uri", 0) => [scheme, "://", &message.authority(), message.target].concat().into(),
        ("@request-target", 0) => message.target.into(),
        ("@path", 0) => path.into(),
        ("@query", 0) => format!("?{query}").into(),
        ("@query-param", 1) if let Some(wanted) = text(parameters, "name") => query_parameter(query, wanted)?.into(),
        _ if name.starts_with('@') => return Err("a request has no such derived component".into()),
        _ => field_value(
            message.headers,
            &HeaderName::from_lowercase(name.as_bytes()).map_err(|_| "it is no field's name in lower case")?,
            component,
        )?,
    })
}

fn field_value<'a>(headers: &'a HeaderMap, name: &HeaderName, component: &Item) -> Result<Cow<'a, str>, Error> {
    let is_set = |flag: &str| component.params.get(flag) == Some(&BareItem::Boolean(true));
    let (key, is_strict) = (text(&component.params, "key"), is_set("sf"));
    let mut serializer = ListSerializer::new();
    match (key, component.params.len() - usize::from(is_strict)) {
        (None, 0) if !is_strict => return field(headers, name),
        // The field's type is not known here. An item is written as a list of one is.
        (None, 0) => match parsed::<List>(headers, name) {
            Ok(list) => serializer.members(&list),
            Err(_) => return Ok(parsed::<Dictionary>(headers, name)?.serialize().unwrap_or_default().into()),
        },
        (Some(key), 1) => {
            let members: Dictionary = parsed(headers, name)?;
            let member: &ListEntry = members.get(key).ok_or("the field has no such member")?;
            serializer.member(member);
        }
        (None, 1) if is_set("bs") && !is_strict && headers.contains_key(name) => {
            headers.get_all(name).iter().for_each(|line| _ = serializer.bare_item(line.as_bytes().trim_ascii()));
        }
        _ => return Err("its parameters can be `sf` and `key`, or `bs`, and the request must have the field".into()),
    }
    Ok(serializer.finish().unwrap_or_default().into())
}

fn field<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Cow<'a, str>, Error> {
    let mut lines =
        headers.get_all(name).into_iter().map(|line| line.to_str().map(str::trim).map_err(|_| "it is not ASCII"));
    let mut value = Cow::from(lines.next().ok_or("the request lacks it")??);
    for line in lines {
        // HTTP/2 splits a cookie that its client signed whole.
        value.to_mut().extend([if name == header::COOKIE { "; " } else { ", " }, line?]);
    }
    Ok(value)
}

fn query_parameter(query: &str, wanted: &str) -> Result<String, Error> {
    let tidy = |text: &str| {
        utf8_percent_encode(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy(), FORM_ENCODED).to_string()
    };
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut values = pairs.filter(|(name, _)| tidy(name) == wanted);
    match (values.next(), values.next()) {
        (Some((_, value)), None) => Ok(tidy(value)),
        _ => Err("the query must have that parameter exactly once".into()),
    }
}
