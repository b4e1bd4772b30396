//! `${VAR}` in a value.

use std::env;

#[derive(Debug, thiserror::Error)]
pub enum VariableError {
    #[error("write a variable as ${{NAME}}, or $${{ for a literal ${{")]
    Malformed,
    #[error("the environment variable {name} is not set; set it, or write the value here")]
    Unset { name: String },
}

/// Fills in each `${NAME}` from the environment, and turns `$${` into a literal `${`. Likely
/// slips go to `warn`.
pub fn expand(text: &str, warn: impl Fn(String)) -> Result<String, VariableError> {
    if has_variable_without_braces(text) {
        warn("a $ without braces is taken as written; write a variable as ${NAME}".into());
    }
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (name, after) = match after.split_once('}') {
            Some((name, after)) if is_name(name) => (name, after),
            _ => return Err(VariableError::Malformed),
        };
        let value = env::var(name).map_err(|_| VariableError::Unset { name: name.into() })?;
        if value.trim().is_empty() {
            warn(format!("the environment variable {name} is set but empty; give it a value"));
        }
        expanded.push_str(value.trim_end_matches(['\r', '\n']));
        rest = after;
    }
    expanded.push_str(rest);
    Ok(expanded)
}

fn has_variable_without_braces(text: &str) -> bool {
    text.as_bytes().windows(2).any(|pair| pair[0] == b'$' && pair[1].is_ascii_uppercase())
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
