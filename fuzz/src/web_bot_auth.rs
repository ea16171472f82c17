//! Web Bot Auth's headers. A signature base binds what its input names, and is the one that the signer signs.

use http::{HeaderMap, HeaderName, HeaderValue};
use saip_proto::SigningKey;
use saip_proto::web_bot_auth::{AgentForm, Claim, Digest, DirectoryUrl, Message, Signer, TAG, read};
use sfv::{Dictionary, InnerList, Item, List, ListEntry, Parser};
use sha2::{Digest as _, Sha256};

use crate::signing::{HashKey, NOW, key};

/// The input is a request's head.
pub fn check(input: &[u8]) -> bool {
    let mut fields = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut fields);
    let Ok(httparse::Status::Complete(_)) = request.parse(input) else { return false };
    let field = |field: &httparse::Header<'_>| {
        Some((HeaderName::try_from(field.name).ok()?, HeaderValue::from_bytes(field.value).ok()?))
    };
    let headers: HeaderMap = request.headers.iter().filter_map(field).collect();
    let host = headers.get("host").and_then(|host| host.to_str().ok()).unwrap_or("site.example");
    let (method, target) = (request.method.unwrap(), request.path.unwrap());
    let message = Message { method, is_https: request.version == Some(1), host, target, headers: &headers };

    let claims = match read(&message) {
        Ok(claims) => claims,
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?} cannot go into a response");
            return false;
        }
    };
    let inputs = tagged_inputs(&headers);
    assert_eq!(claims.len(), inputs.len());
    for (place, (claim, input)) in claims.iter().zip(&inputs).enumerate() {
        base_has_one_line_for_each_component(claim, input);
        base_changes_with_what_it_covers(&message, claim, place, input);
    }
    if let Some(directory) = claims.first().and_then(|claim| claim.directory.as_ref()) {
        sign_and_read(&message, directory);
    }
    !claims.is_empty()
}

fn tagged_inputs(headers: &HeaderMap) -> Vec<InnerList> {
    let lines: Vec<_> = headers.get_all("signature-input").iter().map(HeaderValue::as_bytes).collect();
    let members: Dictionary = Parser::new(&lines.join(&b", "[..])).parse().unwrap_or_default();
    let is_tagged = |input: &InnerList| {
        input.params.get("tag").and_then(|tag| tag.as_string()).is_some_and(|tag| tag.as_str() == TAG)
    };
    let lists = members.into_values().filter_map(|member| match member {
        ListEntry::InnerList(input) => Some(input),
        ListEntry::Item(_) => None,
    });
    lists.filter(is_tagged).collect()
}

fn base_has_one_line_for_each_component(claim: &Claim, input: &InnerList) {
    let lines: Vec<_> = claim.base.split('\n').collect();
    let (last, covered) = lines.split_last().unwrap();
    let parameters: List = Parser::new(last.strip_prefix("\"@signature-params\": ").unwrap()).parse().unwrap();
    assert_eq!(parameters, [ListEntry::InnerList(input.clone())]);
    assert_eq!(covered.len(), input.items.len());
    for (line, component) in covered.iter().zip(&input.items) {
        let names_it = |(end, _)| Parser::new(&line[..end]).parse::<Item>().is_ok_and(|item| item == *component);
        assert!(line.match_indices(": ").any(names_it), "{line:?} is not the line of {component:?}");
    }
    let time = |name: &str| i64::from(input.params[name].as_integer().unwrap()).cast_unsigned();
    assert_eq!((claim.created, claim.expires), (time("created"), time("expires")));
}

fn base_changes_with_what_it_covers(message: &Message<'_>, claim: &Claim, place: usize, input: &InnerList) {
    let is_noticed = |changed: Message<'_>| {
        read(&changed).ok().is_none_or(|claims| claims.get(place).is_none_or(|other| other.base != claim.base))
    };
    assert!(is_noticed(Message { host: &format!("x{}", message.host), ..*message }), "the host is not bound");
    for component in input.items.iter().filter(|component| component.params.is_empty()) {
        let (mut headers, name) = (message.headers.clone(), component.bare_item.as_string().unwrap().as_str());
        let is_noticed = match name {
            "@authority" => continue,
            "@method" => is_noticed(Message { method: &format!("X{}", message.method), ..*message }),
            "@scheme" => is_noticed(Message { is_https: !message.is_https, ..*message }),
            "@query" => is_noticed(Message { target: &format!("{}?x", message.target), ..*message }),
            "@path" | "@request-target" | "@target-uri" => {
                is_noticed(Message { target: &format!("/x{}", message.target), ..*message })
            }
            field => {
                headers.append(HeaderName::try_from(field).unwrap(), HeaderValue::from_static("x"));
                is_noticed(Message { headers: &headers, ..*message })
            }
        };
        assert!(is_noticed, "{name} is covered, and not bound");
    }
}

fn sign_and_read(message: &Message<'_>, directory: &DirectoryUrl) {
    let url = directory.to_string();
    if url.len() > 512 {
        return;
    }
    for form in [AgentForm::String, AgentForm::Dictionary] {
        let added = Signer { key: &HashKey, agent: Some((&url, form)) }.headers(message, b"body", (NOW, &[1; 64]));
        let field = |(name, value): (&str, String)| (name.parse().unwrap(), value.parse().unwrap());
        let headers: HeaderMap = added.unwrap().into_iter().map(field).collect();
        let [claim] = &read(&Message { headers: &headers, ..*message }).unwrap()[..] else { panic!("{headers:?}") };
        assert_eq!(claim.signature, HashKey.sign(claim.base.as_bytes()));
        assert_eq!(claim.directory.as_ref(), Some(directory));
        assert_eq!(claim.digests, [Digest::Sha256(Sha256::digest(b"body").into())]);
    }
}

/// The signer's requests, and one that covers each kind of component.
pub fn seeds() -> Vec<String> {
    let (key, none) = (key(), HeaderMap::new());
    let message =
        Message { method: "POST", is_https: true, host: "Site.example:443", target: "/a?b=c", headers: &none };
    let signed = |agent| {
        let added = Signer { key: &key, agent }.headers(&message, b"body", (NOW, &[1; 64])).unwrap();
        let lines: String = added.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
        format!("POST /a?b=c HTTP/1.1\nHost: Site.example:443\n{lines}\n")
    };
    let by_hand = r#"GET /a?b=c+%64&e HTTP/1.0
X: a=1, b=(2 3);c
X: d
Cookie: a=1
Cookie: b=2
Content-Digest: md5=:AA==:, sha-256=:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=:
Signature-Agent: a="https://acme.example/keys?a", b="https://other.example"
Signature-Input: own=("@path");tag="app"
Signature-Input: a=("@authority" "@scheme" "@path" "@query" "@request-target" "@query-param";name="b" "x" "x";sf "x";bs "x";key="b" "cookie" "signature-agent";key="a" "content-digest";key="sha-256");created=1;expires=2;keyid="k";tag="web-bot-auth"
Signature: own=:AA==:, a=:AA==:

"#;
    let url = "https://acme.example";
    vec![
        signed(None),
        signed(Some((url, AgentForm::String))),
        signed(Some((url, AgentForm::Dictionary))),
        by_hand.into(),
    ]
}
