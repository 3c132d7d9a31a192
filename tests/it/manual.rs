//! The manual's links, and its guide to recipes.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use crate::support::{App, Cli, Jarkeeper};

#[expect(dead_code, reason = "the test has a port of its own, and does not call `main`")]
#[path = "../../examples/demo_device.rs"]
mod demo_device;

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { pages_in(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|end| end == "md")).collect()
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = fs::read_to_string(page).unwrap().to_lowercase();
    let headings = text.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    let is_dropped = |c: char| !c.is_alphanumeric() && !" -_".contains(c);
    headings.into_iter().any(|(_, title)| title.replace(is_dropped, "").replace(' ', "-") == anchor)
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let readme = fs::read_to_string(root.join("README.md")).unwrap();
    let mut pages = pages_in(&root.join("docs"));
    for name in ["CHANGELOG.md", "CONTRIBUTING.md", "certs/README.md", "python/README.md"] {
        pages.push(root.join(name));
    }
    for page in &pages {
        let name = page.strip_prefix(root).unwrap().display();
        assert!(readme.contains(&format!("]({name})")), "{name}");
    }
    for page in pages.into_iter().chain([root.join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            let is_there = target.exists() && (anchor.is_empty() || has_heading(&target, anchor));
            assert!(is_there, "{}: {link}", page.display());
        }
    }
}

/// The guide's TOML blocks start with a comment that names their file, and their place in it.
#[test]
fn the_guide_to_recipes_logs_in_to_its_thermostat_and_out_again() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || demo_device::serve(&listener));

    let guide = include_str!("../../docs/guides/writing-a-recipe.md")
        .replace("127.0.0.1:8001", &address)
        .replace("${PASSWORD}", "secret");
    let (mut rule, mut recipe) = (String::new(), String::new());
    for after_fence in guide.split("```toml\n").skip(1) {
        let block = after_fence.split("```").next().unwrap();
        match block.lines().next().unwrap() {
            "# rule.toml" => rule += block,
            "# thermostat.toml, at the top" => recipe.insert_str(0, block),
            _ => recipe += block,
        }
    }
    let cli = Cli::new();
    fs::write(cli.path("rule.toml"), rule).unwrap();
    fs::write(cli.path("thermostat.toml"), recipe).unwrap();

    // The thermostat allows two sessions, so the third run works only if each run logs out.
    let url = format!("http://{address}/api/status");
    let run = ["run", "--config", "rule.toml", "--store", "memory", "--", "curl", "-qs", &url];
    let outputs = [(); 3].map(|()| cli.run(&run, b"").1);
    assert_eq!(outputs, ["{\"code\":\"ok\",\"temperature\":21}\n"; 3]);
}

#[test]
fn the_guide_to_logins_gets_a_bearer_token_from_its_json_api() {
    let api = App::start(|route, request| match route {
        "POST /api/login" if request.body.contains(r#""password":"secret""#) => {
            "200 OK\nContent-Type: application/json\n\n{\"token\": \"t0123456789\"}".into()
        }
        _ if request.header("authorization") == "Bearer t0123456789" => "200 OK\n\nitems".into(),
        _ => "401 No".into(),
    });
    let guide = include_str!("../../docs/guides/logins.md");
    let (_, section) = guide.split_once("## Log in to a JSON API").unwrap();
    let (_, after_fence) = section.split_once("```toml\n").unwrap();
    let (settings, _) = after_fence.split_once("```").unwrap();
    let settings = settings
        .replace("https://api.example.com/", &api.url(""))
        .replace("api.example.com", &api.origin.authority())
        .replace("${API_PASSWORD}", "secret");

    let proxy = Jarkeeper::with_settings(&settings);
    assert_eq!(proxy.get(&api.url("api/orders"), &[]).body, "items", "{}", proxy.log());
}
