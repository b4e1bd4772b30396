//! The purposes that a gateway may be required to list.

use super::settings::{CASHU_PURPOSE, Purpose};

const PAYJOIN_PURPOSE: &str = "BIP77 454403bb-9f7b-4385-b31f-acd2dae20b7e";

/// Each short name, with the purpose that it stands for.
const KNOWN: [(&str, &str); 2] = [("cashu", CASHU_PURPOSE), ("payjoin", PAYJOIN_PURPOSE)];
/// A text that is this few typing errors away from a known purpose is taken for a slip.
const MAX_SLIPS: usize = 2;

#[derive(Debug, thiserror::Error)]
pub enum PurposeError {
    #[error("expected cashu, payjoin, none, or a purpose of at most 255 bytes")]
    WrongLength,
    #[error("this is no switch; write cashu, payjoin, none, or a purpose")]
    Switch,
    #[error(
        "did you mean {meant}? Only discovery.purposes takes several, \
         as a list such as [cashu, payjoin]"
    )]
    Slip { meant: &'static str },
}

/// Reads the short name of a purpose, or its literal text. Gives `None` for the word `none`.
pub fn parse(text: &str) -> Result<Option<Purpose>, PurposeError> {
    let typed = text.to_ascii_lowercase();
    if matches!(typed.as_str(), "none" | "off" | "false") {
        return Ok(None);
    }
    if !(1..=255).contains(&text.len()) {
        return Err(PurposeError::WrongLength);
    }
    if matches!(typed.as_str(), "true" | "yes" | "no" | "on") {
        return Err(PurposeError::Switch);
    }
    for (name, purpose) in KNOWN {
        if typed == name || typed.eq_ignore_ascii_case(purpose) {
            return Ok(Some(Purpose(purpose.into())));
        }
        let is_one_of_several = typed.split_whitespace().all(is_short_name) && typed.contains(name);
        if is_one_of_several
            || typed.split([',', ';']).any(|part| is_slip_for(part.trim(), name, purpose))
        {
            return Err(PurposeError::Slip { meant: name });
        }
    }
    Ok(Some(Purpose(text.into())))
}

fn is_short_name(word: &str) -> bool {
    KNOWN.iter().any(|(name, _)| *name == word)
}

/// True if `typed` is nearly the short name, the whole purpose, or one of the purpose's words.
fn is_slip_for(typed: &str, name: &str, purpose: &str) -> bool {
    let purpose = purpose.to_ascii_lowercase();
    let is_near = |meant| strsim::damerau_levenshtein(typed, meant) <= MAX_SLIPS;
    is_near(name) || is_near(&purpose) || purpose.split(' ').any(|word| word == typed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_gets_the_name_that_was_meant() {
        let cut_short = &CASHU_PURPOSE[..CASHU_PURPOSE.len() - 1];
        let slips = [
            ("cashu", ["cashew", "Cahsu", "cash", cut_short, "payjoin cashu"]),
            ("payjoin", ["pay-joins", "pyajion", "BIP77", "other, payjoin", "other;payjoin"]),
        ];
        for (name, slips) in slips {
            for slip in slips {
                let why = parse(slip).err().unwrap().to_string();
                assert!(why.starts_with(&format!("did you mean {name}?")), "{slip}");
            }
        }
    }

    #[test]
    fn a_switch_is_no_purpose() {
        for text in ["true", "Yes", "no"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn any_other_text_is_taken_literally() {
        let next_version = "Cashu 00000000-151f-4800-a58e-c852a8dc8cff";
        for text in [CASHU_PURPOSE, PAYJOIN_PURPOSE, next_version, "BIP78", "cashu-test", "x"] {
            assert_eq!(&*parse(text).unwrap().unwrap().0, text);
        }
    }
}
