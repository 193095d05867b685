//! The `[cache]` and `[store]` sections.

use handoff_cluster::config::Config;

fn parse(section: &str) -> Result<Config, String> {
    serving("root = 'www'", section)
}

fn serving(delivery: &str, section: &str) -> Result<Config, String> {
    let file = format!(
        "{section}\n[service]\nvips = [\"10.0.0.100\"]\nkey_file = \"key\"\n[serve]\n{delivery}\n\
         [[backend]]\nname = \"b1\"\naddress = \"10.0.0.1\"\n"
    );
    Config::parse(&file, "f.toml").map_err(|error| error.to_string())
}

#[test]
fn without_sections_there_is_no_cache_and_the_store_is_on_loopback() {
    let config = parse("").unwrap();
    assert!(config.cache.is_none() && config.store.listen.ip().is_loopback());
}

#[test]
fn sizes_come_in_both_families_of_units() {
    for (text, bytes) in [("64MiB", 64 << 20), ("1.5 g", 3 << 29), ("2MB", 2_000_000)] {
        assert_eq!(parse(&format!("[cache]\nsize = {text:?}")).unwrap().cache.unwrap().size, bytes);
    }
}

#[test]
fn mistakes_are_refused_with_their_line() {
    for (section, says) in [
        ("[cache]\nsize = 64", "with its unit"),
        ("[cache]\nsize = \"-1MiB\"", "with its unit"),
        ("[cache]\neviction = \"gdfs\"", "did you mean"),
        ("[cache]\nn_chance = 2", "cooperate = true"),
        ("[cache]\nmax_object = \"1GiB\"", "larger than"),
        ("[store]\nlisten = \"11211\"", "address and a port"),
        ("[store]\nwhen_full = \"lru\"", "`lfu`"),
    ] {
        let error = parse(section).unwrap_err();
        assert!(error.starts_with("f.toml:2:") && error.contains(says), "{error}");
    }
}

#[test]
fn a_cache_before_adopt_is_refused() {
    let error = serving("adopt = '127.0.0.1:8080'", "[cache]").unwrap_err();
    assert!(error.starts_with("f.toml:1:") && error.contains("use `upstream`"), "{error}");
}
