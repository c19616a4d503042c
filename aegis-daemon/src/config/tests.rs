use proptest::prelude::*;

use super::*;

fn parse(text: &str) -> Result<Config, String> {
    file::parse("a.toml", text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn an_empty_file_gives_the_defaults() {
    assert_eq!(parse("").unwrap(), Config::default());
}

#[test]
fn the_manual_lists_every_key_with_its_default() {
    let page = include_str!("../../../docs/configuration.md");
    let example = page.split("```toml").nth(1).unwrap();
    let example = example.split("```").next().unwrap();
    assert_eq!(parse(example).unwrap(), Config::default());
    for key in keys::names() {
        // A key that is best left out is a comment there.
        assert!(
            example.replace("# ", "").contains(&format!("\n{key} = ")),
            "{key}"
        );
        assert!(page.contains(&format!("| `{key}` |")), "{key}");
    }
}

#[test]
fn a_file_saved_on_windows_is_read() {
    let config = parse("\u{feff}turn = \"500us\"\r\nstall_timeout = \"1.5s\"\r\n").unwrap();
    assert_eq!(config.turn, Duration::from_micros(500));
    assert_eq!(config.stall_timeout, Duration::from_millis(1500));
}

#[test]
fn the_number_of_queues_comes_from_either_key() {
    for count in 1..=4 {
        assert_eq!(
            parse(&format!("queues = {count}")).unwrap().waits.len(),
            count
        );
    }
    let config = parse("waits = [\"2ms\", \"1s\"]\nqueues = 2").unwrap();
    assert_eq!(
        config.waits,
        [Duration::from_millis(2), Duration::from_secs(1)]
    );
}

#[test]
fn a_cgroup_may_be_written_with_its_mount_point() {
    let config = parse(r#"critical_cgroups = ["/sys/fs/cgroup/a/b/", "/c"]"#).unwrap();
    assert_eq!(config.critical_cgroups, ["a/b", "c"]);
}

#[test]
fn a_cap_is_the_same_in_a_section_and_with_a_space_before_its_sign() {
    for text in [
        r#"slow_at_most = { "a/b-*" = "20%" }"#,
        "[slow_at_most]\n'/sys/fs/cgroup/a/b-*/' = '20 %'",
    ] {
        assert_eq!(
            parse(text).unwrap().slow_at_most,
            [("a/b-*".into(), 20)].into()
        );
    }
}

#[test]
fn a_mistake_gets_the_file_the_line_and_the_cure() {
    for (line, cure) in [
        (r#"stall_timout = "2s""#, "did you mean `stall_timeout`?"),
        (r#"Max-Wait = "2s""#, "did you mean `max_wait`?"),
        ("zzz = 1", "use one of mode, scheduler, detach_after,"),
        ("[guard]", "at the top level"),
        ("stall_timeout = 2", "with its unit, in quotes"),
        ("stall_timeout = 2s", "times in quotes"),
        (r#"max_wait = "30s""#, r#"from "200ms" to "10s""#),
        (r#"slice = "-3ms""#, r#"from "500us" to "50ms""#),
        (r#"discover = "no""#, "true or false"),
        ("queues = 5", "from 1 to 4"),
        ("queues = 0", "from 1 to 4"),
        (r#"on_stall = "block""#, r#""release" or "hold""#),
        (r#"policy = "fifo""#, r#""rules""#),
        (r#"waits = ["4ms", "1ms"]"#, "each longer than the last"),
        ("waits = []", "1 to 4 times"),
        ("waits = [1]", "each as a time"),
        ("queues = 1\nwaits = [\"1ms\", \"2ms\"]", "remove one"),
        (r#"critical_cgroups = ["../x"]"#, "below the root"),
        (r#"critical_cgroups = ["/"]"#, "below the root"),
        (
            r#"never_slow = "a.service""#,
            "a list of at most 64 cgroups",
        ),
        (r#"never_slow = ["a/**"]"#, "one `*`"),
        (r#"never_slow_namespaces = ["Shop"]"#, "small letters"),
        (r#"slow_at_most = { a = 20 }"#, r#""20%""#),
        (r#"slow_at_most = { a = "0%" }"#, r#"from "1%""#),
        (r#"turn = "1ms""#, "each key once"),
    ] {
        let error = parse(&format!("\u{feff}# note\r\nturn = \"2ms\"\r\n{line}\r\n")).unwrap_err();
        assert!(
            error.starts_with("a.toml:3: ") && error.contains(cure),
            "{line}: {error}"
        );
    }
}

const COLLECTOR: &str = "[[collector]]\nname = 'a'\nprogram = 'b'\nbuffer = 'c'\n";

#[test]
fn the_collectors_in_the_manual_are_read() {
    let page = include_str!("../../../docs/collectors.md");
    let example = page.split("```toml").nth(1).unwrap();
    let config = parse(example.split("```").next().unwrap()).unwrap();
    let [opensnoop, own] = &config.collectors[..] else {
        panic!("{config:?}");
    };
    assert_eq!((&*opensnoop.buffer, &opensnoop.drops), ("events", &None));
    assert_eq!(own.drops.as_ref().unwrap().counter().index, Some(0));
}

#[test]
fn a_mistake_in_a_collector_gets_its_line_and_the_cure() {
    for (second, line, cure) in [
        (COLLECTOR.replace("'a'", "'../a'"), 5, "1 to 31 letters"),
        (COLLECTOR.replace("'b'", "'bin/b'"), 5, "its whole path"),
        (
            COLLECTOR.replace("'c'", "'/sys/fs/bpf/c'"),
            5,
            "`bpftool map`",
        ),
        (
            COLLECTOR.replace("buffer = 'c'", ""),
            5,
            "missing field `buffer`",
        ),
        (
            COLLECTOR.replace("buffer", "bufer"),
            8,
            "unknown field `bufer`",
        ),
        (
            COLLECTOR.replace("collector", "collectors"),
            5,
            "with `[[collector]]`",
        ),
        (format!("{COLLECTOR}policy = 'rules'"), 9, "above the first"),
        (format!("{COLLECTOR}drops = 'stats'"), 9, "a table such as"),
        (
            format!("{COLLECTOR}drops = {{ map = 'm', index = -1 }}"),
            9,
            "-1",
        ),
        (
            format!("{COLLECTOR}drops = {{ map = 'm', offset = 0, field = 'f' }}"),
            5,
            "not both",
        ),
        (
            format!("{COLLECTOR}largest_write_bytes = 0"),
            5,
            "at least 1",
        ),
        (format!("{COLLECTOR}queue_bytes = 10"), 5, "from 4096"),
    ] {
        let error = parse(&format!("{COLLECTOR}{second}")).unwrap_err();
        assert!(
            error.starts_with(&format!("a.toml:{line}: ")) && error.contains(cure),
            "{second}: {error}"
        );
    }
    let error = parse(&COLLECTOR.replace("[[collector]]", "[collector]")).unwrap_err();
    assert!(error.contains("`[[collector]]`"), "{error}");
}

#[test]
fn utf_16_is_refused_by_name() {
    let bytes: Vec<u8> = "\u{feff}queues = 2"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [&bytes[..], &bytes[2..]] {
        let error = file::parse("a.toml", bytes).unwrap_err().to_string();
        assert!(error.contains("save the file as UTF-8"), "{error}");
    }
}

#[test]
fn an_endless_or_missing_file_is_refused() {
    let error = |path: &str| Config::load(Some(path.as_ref())).unwrap_err().to_string();
    assert!(error("/dev/zero").contains("at most 64 KiB"));
    assert!(error("/no/such.toml").starts_with("/no/such.toml: cannot read"));
}

proptest! {
    #[test]
    fn a_damaged_collector_is_valid_or_refused_in_one_line(at: prop::sample::Index, byte in 0..128u8) {
        let mut text = format!("{COLLECTOR}drops = {{ map = 'm', index = 1 }}").into_bytes();
        *at.get_mut(&mut text) = byte;
        match parse(std::str::from_utf8(&text).unwrap()) {
            Ok(config) => prop_assert!(config.collectors.iter().all(|one| one.validate().is_ok())),
            Err(error) => prop_assert!(error.starts_with("a.toml:") && !error.contains(char::is_control)),
        }
    }

    #[test]
    fn a_time_is_accepted_exactly_when_it_is_in_range(micros in 0..40_000u64) {
        let turn = parse(&format!("turn = \"{micros}us\"")).ok().map(|config| config.turn);
        let wanted = (50..=20_000).contains(&micros).then(|| Duration::from_micros(micros));
        prop_assert_eq!(turn, wanted);
    }

    #[test]
    fn any_value_is_accepted_or_refused_in_one_line_that_says_where(
        key: prop::sample::Index,
        value in r#"[\x00-\x7fµ]{0,12}|"[0-9.]{0,24} ?[a-zµ]{0,3}"|\[("[0-9]{1,3}ms",){0,6}\]"#,
    ) {
        if let Err(error) = parse(&format!("{} = {value}", key.get(keys::names()))) {
            prop_assert!(error.starts_with("a.toml:") && !error.contains(char::is_control));
        }
    }
}
