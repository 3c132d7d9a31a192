//! The cookie engine inside another program: `cargo run --example embed`.

use std::error::Error;
use std::time::SystemTime;

use jarkeeper::cookie::{Access, Host, Jar, Rules, SameSiteMode, SetCookie, cookie_string};

fn main() -> Result<(), Box<dyn Error>> {
    let rules = Rules::default();
    let mut jar = Jar::new();
    let host: Host = "shop.example.com".parse()?;
    let login = Access::new(&host, "/login", true, SystemTime::now().into());

    // Parse and store what a response sets. Each line gets a verdict.
    for line in [
        "sid=31d4d96e; Secure; HttpOnly; SameSite=Strict",
        "theme=dark; Domain=example.com; Max-Age=86400",
        "tracker=1; Domain=com",
    ] {
        let cookie = SetCookie::parse(line.as_bytes(), &login, &rules)?;
        println!("{line}\n    {}", jar.store(&cookie, &login, &rules).verdict);
    }

    // Retrieve for the next request.
    let cart = Access::new(&host, "/cart", true, login.now);
    println!("\nCookie: {}", cookie_string(&jar.retrieve(&cart, &rules)).escape_ascii());

    // A script is a non-HTTP API.
    let mut script = cart.clone();
    script.http_only_allowed = false;
    println!("document.cookie: {}", cookie_string(&jar.retrieve(&script, &rules)).escape_ascii());

    // Ask what a link from another site would carry, and why.
    let mut link = cart;
    link.same_site = SameSiteMode::LaxOrLess;
    println!("\nOn a link from another site:");
    for (cookie, verdict) in jar.explain(&link, &rules) {
        println!("{} is {verdict}", cookie.name().escape_ascii());
    }
    Ok(())
}
