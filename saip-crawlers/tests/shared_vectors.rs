//! The catalogue against real `User-Agent` strings, which are read from `../shared` because they are not ours to copy.

mod arcjet;

mod shared_vectors {
    use saip_crawlers::catalogue::{Matcher, entries};

    use crate::arcjet::bots;
    use crate::arcjet::exceptions::EXCEPTIONS;
    use crate::arcjet::names::NAMES;

    fn namer() -> impl Fn(&str) -> Option<&'static str> {
        let matcher = Matcher::new(&[], &entries().iter().collect::<Vec<_>>());
        move |user_agent| matcher.find(user_agent.as_bytes()).map(|index| entries()[index].name.as_str())
    }

    #[test]
    fn catalogued_bots_are_named_rightly_and_no_other_is_named() {
        let name_of = namer();
        let (mut strings, mut catalogued, mut mistakes) = (0, 0, Vec::new());
        for bot in bots() {
            for user_agent in &bot.instances.accepted {
                let (expected, found) = (bot.our_name_for(user_agent), name_of(user_agent));
                strings += 1;
                catalogued += usize::from(expected.is_some());
                if found != expected {
                    mistakes.push(format!("{}: {user_agent:?} is {expected:?}, but was named {found:?}", bot.id));
                }
            }
        }
        println!("{catalogued} of {strings} strings belong to catalogued bots");
        assert!(mistakes.is_empty(), "{}", mistakes.join("\n"));
        assert_eq!(strings, 1220);
    }

    #[test]
    fn a_string_that_only_looks_like_a_bot_is_not_taken_for_it() {
        let name_of = namer();
        for bot in bots() {
            let Some(name) = bot.our_name() else { continue };
            for user_agent in &bot.instances.rejected {
                assert_ne!(name_of(user_agent), Some(name), "{user_agent}");
            }
        }
    }

    #[test]
    fn every_row_of_the_tables_applies_to_some_string() {
        let bots = bots();
        for (id, _) in NAMES {
            assert!(bots.iter().any(|bot| bot.id == *id && !bot.instances.accepted.is_empty()), "{id}");
        }
        for exception in EXCEPTIONS {
            let mut strings = bots.iter().flat_map(|bot| bot.instances.accepted.iter().map(|text| (&bot.id, text)));
            assert!(strings.any(|(id, text)| exception.covers(id, text)), "{exception:?}");
        }
    }
}
