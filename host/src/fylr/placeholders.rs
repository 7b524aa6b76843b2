//! The `%…%` replacements in a command.

pub(super) const INFO: &str = "%info.json%";
pub(super) const INPUT_URL: &str = "%_input.url%";
pub(super) const OUTPUT_URL: &str = "%_output.url%";
pub(super) const PLUGIN_DIR: &str = "%_exec.pluginDir%";
pub(super) const WORK_DIR: &str = "%_exec.workDir%";

/// This machine, as Go names it.
pub(super) fn platform() -> [(&'static str, &'static str); 2] {
    let system = match std::env::consts::OS {
        "macos" => "darwin",
        same => same,
    };
    let processor = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "x86" => "386",
        "aarch64" => "arm64",
        "loongarch64" => "loong64",
        "powerpc64" if cfg!(target_endian = "little") => "ppc64le",
        "powerpc64" => "ppc64",
        same => same,
    };
    [("%_exec.GOOS%", system), ("%_exec.GOARCH%", processor)]
}

/// One pass: what has been put in, such as a request's data, is never looked at again.
pub(super) fn replace(template: &str, values: &[(&str, &str)]) -> String {
    let (mut done, mut rest) = (String::new(), template);
    while let Some(start) = rest.find('%') {
        let (name, value) = values.iter().find(|(name, _)| rest[start..].starts_with(name)).unwrap_or(&("%", "%"));
        done.extend([&rest[..start], value]);
        rest = &rest[start + name.len()..];
    }
    done + rest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn a_value_arrives_as_it_is(around in "[%aé]{0,4}", value in "(%info.json%|%_input.url%|[%aé]){0,6}") {
            let replaced = replace(&format!("{around}{INFO}{around}{INPUT_URL}"), &[(INFO, &value), (INPUT_URL, "url")]);
            prop_assert_eq!(replaced, format!("{around}{value}{around}url"));
        }
    }
}
