use super::*;
use crate::catalog::Extension;
use crate::config::Config;
use crate::protocol::{Capability, Dialect, Directive, Environment, Kind, Occasion};
use crate::runtime::Limit;
use crate::store::home::Home;

fn extension(folder: &std::path::Path) -> Extension {
    std::fs::create_dir(folder.join("Tools")).unwrap();
    std::fs::write(folder.join("Tools/Tidy.py"), "").unwrap();
    Extension::load(folder.join("Tools/Tidy.py")).unwrap().placed_in(&[folder.into()])
}

#[test]
fn directives_are_vetted() {
    let folder = tempfile::tempdir().unwrap();
    let extension = extension(folder.path());
    let passes = |text: &str| {
        let occasion =
            Occasion { kind: Kind::Post, dialect: Dialect::Bergamot, queue_event: None, is_par_checked: false };
        vet(&Directive::parse(text, occasion).unwrap(), &extension, 100, |path| path.starts_with("/in")).is_ok()
    };
    for text in [
        "DIRECTORY=/in/a",
        "FINALDIR=/in/a|/in/b",
        "FINALDIR=",
        "NZBNAME=AC/DC ... live.nzb",
        "CATEGORY=tv/kids",
        "CATEGORY=",
        "NZBPR_x=1",
        "NZBPR_*Unpack:Password=a",
        "NZBPR_Tidy:seen=1",
        "NZBPR_Tools/Tidy.py:seen=1",
        "NZBPR_Tidy:=no",
    ] {
        assert!(passes(text), "{text}");
    }
    for text in [
        "DIRECTORY=/out",
        "DIRECTORY=in",
        "DIRECTORY=/in/../out",
        "DIRECTORY=/in/a\\..\\..",
        "FINALDIR=/in/a|/out",
        "NZBNAME=../x",
        "NZBNAME=/x",
        "NZBNAME=...nzb",
        "NZBNAME=.nzb",
        "CATEGORY=a/ .. /b",
        "CATEGORY=..\\x",
        "CATEGORY=.",
        "NZBPR_Other:=yes",
        "NZBPR_Other:x=1",
        "NZBPR_Tidy:=yes",
        "NZBPR_Tidy.py:x=1",
        "NZBPR_x=a\rb",
        &format!("NZBPR_x={}", "a".repeat(100)),
    ] {
        assert!(!passes(text), "{text}");
    }
}

#[test]
fn a_guest_sees_only_harmless_and_granted_variables() {
    let folder = tempfile::tempdir().unwrap();
    let config = "DestDir=/m/dst\nControlPassword=SECRET\nServer1.Host=news\nServer1.Password=SECRET\nOther:Key=SECRET\n\
                  Feed1.Url=SECRET\nNewOption=SECRET\nCategory1.Name=TV";
    let config = Config::parse(config).unwrap();
    let mut all = Environment::of_daemon(&config);
    all.set("NZBPP_URL", "https://me:SECRET@example.org/get?id=7&apikey=SECRET&r=SECRET");
    all.set_twice("NZBPR_", "Other:Key", "SECRET");
    all.set("NZBOP_EXTENSIONS", "Tools/Third.sh");
    all.set("NZBPR_TOOLS_THIRD_SH_KEY", "SECRET");
    all.set_twice("NZBPR_", "*Unpack:Password", "rar");
    let mut grants = Grants::default();
    grants
        .allow(Capability::Env, "NZBOP_Server1.Host")
        .unwrap()
        .allow(Capability::Env, "NZBOP_CONTROLPASSWORD")
        .unwrap();

    let network = network(&grants, &config, &Home::at("/nowhere".as_ref()).unwrap(), "for-this-run".into());
    let guest = guest_variables(
        &all,
        &extension(folder.path()),
        &grants,
        "/private".as_ref(),
        (network.daemon.port, &network.rpc_secret),
    );
    assert_eq!(guest.under("").find(|(_, value)| value.contains("SECRET")), None);
    for (name, value) in [
        ("NZBOP_DESTDIR", "/m/dst"),
        ("NZBOP_TempDir", "/private"),
        ("NZBOP_CATEGORY1_NAME", "TV"),
        ("NZBOP_SERVER1_HOST", "news"),
        ("NZBOP_CONTROLPASSWORD", "for-this-run"),
        ("NZBPR__UNPACK_PASSWORD", "rar"),
        ("NZBPP_URL", "https://example.org/get?id=7&apikey=withheld&r=withheld"),
    ] {
        assert_eq!(guest.get(name), Some(value), "{name}");
    }
}

#[test]
fn a_dangerous_method_needs_the_louder_grant() {
    for method in ["config", "SaveConfig", "startscript", "somethingnew"] {
        let error = Grants::default().allow(Capability::Rpc, method).unwrap_err();
        assert!(error.to_string().contains("--allow-rpc-admin"), "{error}");
        Grants::default().allow(Capability::RpcAdmin, method).unwrap();
    }
    assert!(Capability::Rpc.warning("editqueue").unwrap().contains("turn on your other extensions"));
}

#[test]
fn default_time_limits_let_honest_work_through() {
    use crate::catalog::Runtime::{Native, Wasm};
    let time = |kind, runtime| limits(kind, runtime, &Grants::default()).duration(Limit::Time).map(|it| it.as_secs());
    assert_eq!([time(Kind::Post, Wasm), time(Kind::Scan, Wasm)], [Some(6 * 3600), Some(1800)]);
    assert_eq!([time(Kind::Scheduler, Wasm), time(Kind::Post, Native)], [None, None]);
    assert!(limits(Kind::Post, Wasm, &Grants::default()).amount(Limit::BytesWritten) > 100_000_000_000);
}
