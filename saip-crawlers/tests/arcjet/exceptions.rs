//! The strings that do not take the name of the bot under which arcjet files them, each with its reason.

/// The strings of `id` that contain `text` are named `name`.
/// A line break in `text` stands for the string's start or end.
#[derive(Debug)]
pub struct Exception {
    id: &'static str,
    text: &'static str,
    pub name: Option<&'static str>,
}

pub const EXCEPTIONS: &[Exception] = &[
    // arcjet has one id for several of an operator's bots, which the catalogue tells apart.
    named("anthropic-crawler", "Claude-Web", "anthropic-ai"),
    named("anthropic-crawler", "claude-web", "anthropic-ai"),
    named("bing-crawler", "adidxbot/", "adidxbot"),
    named("facebook-crawler", "Facebot/", "facebookexternalhit"),
    named("google-web-snippet", "Google-PageRenderer", "Google-PageRenderer"),
    named("msn-crawler", "adidxbot/", "adidxbot"),
    named("pingdom-crawler", "pingbot/", "PingdomPageSpeed"),
    named("semrush-crawler", "SemrushBot-BA", "SemrushBot-BA"),
    named("semrush-crawler", "SemrushBot-SA", "SiteAuditBot"),
    named("semrush-crawler", "SemrushBot-SI", "SemrushBot-SI"),
    named("yandex-crawler", "YaDirectFetcher/", "YandexDirect"),
    named("yandex-crawler", "YandexBot/", "YandexBot"),
    named("yandex-crawler", "YandexDirect", "YandexDirect"),
    named("yandex-crawler", "YandexFavicons/", "YandexFavicons"),
    named("yandex-crawler", "YandexImages/", "YandexImages"),
    named("yandex-crawler", "YandexMetrika/", "YandexMetrika"),
    named("yandex-crawler", "YandexMobileBot/", "YandexMobileBot"),
    named("yandex-crawler", "YandexNews/", "YandexNews"),
    named("yandex-crawler", "YandexVideo/", "YandexVideo"),
    named("yandex-crawler", "YandexWebmaster/", "YandexWebmaster"),
    // This is Daum's crawler, which says that it follows the rules for Google's.
    named("google-adsense", "Daumoa/", "Daum"),
    // These call themselves heritrix, and have archive.org_bot only in a URL.
    named("archiveorg-archiver", "compatible; heritrix/", "heritrix"),
    // This is another bot, which has msnbot only in a URL.
    unnamed("msn-crawler", "librabot/"),
    // A token for this bare word would name the operator's browser too.
    unnamed("coccoc-crawler", "\ncoccoc\n"),
];

const fn named(id: &'static str, text: &'static str, name: &'static str) -> Exception {
    Exception { id, text, name: Some(name) }
}

const fn unnamed(id: &'static str, text: &'static str) -> Exception {
    Exception { id, text, name: None }
}

impl Exception {
    pub fn covers(&self, id: &str, user_agent: &str) -> bool {
        self.id == id && format!("\n{user_agent}\n").contains(self.text)
    }
}
