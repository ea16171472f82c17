//! Cloudflare's Web Bot Auth vectors. They are not ours to copy, so they are read from `../shared`.

use saip_tests::edge::Setup;
use saip_tests::process::{built, run};
use serde_json::Value;

#[test]
fn each_web_bot_auth_vector_passes_at_its_own_time_and_only_for_its_host() {
    let text = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/vectors/web-bot-auth.json"))
        .expect("this test needs ../shared");
    let cases: Vec<Value> = serde_json::from_slice(&text).unwrap();
    assert_eq!(cases.len(), 8);
    for case in cases {
        let settings = format!(
            "web_bot_auth.max_lifetime = '36500d'\nkey = [{{ subject = 'vectors.example.*.*', public = '{}' }}]",
            case["key"]
        );
        let setup = Setup::new("http://127.0.0.1:1", &settings);
        let explain = |url: &str| {
            let names = ["signature", "signature_input", "signature_agent"];
            let lines = names
                .iter()
                .filter_map(|name| Some(format!("--header={}: {}", name.replace('_', "-"), case[name].as_str()?)));
            let mut command = std::process::Command::new(built("saip-edge"));
            command.args(["explain", url, "--at", &(case["created_ms"].as_u64().unwrap() / 1000).to_string()]);
            run(command.args(lines).arg("--config").arg(setup.path("edge.toml")))
        };
        crate::assert_holds(&explain(case["target_url"].as_str().unwrap()).unwrap(), "pass, served as class 3");
        assert!(explain("https://other.example/").is_err());
    }
}
