//! A tiny site with a login, to try jarkeeper without the internet:
//! `cargo run --example demo_site`.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

const ADDRESS: &str = "127.0.0.1:8000";

fn main() -> io::Result<()> {
    let listener = TcpListener::bind(ADDRESS)?;
    println!("http://{ADDRESS}/login logs you in, / says whether you are, /logout logs you out.");
    for connection in listener.incoming() {
        std::thread::spawn(move || respond(&connection?));
    }
    Ok(())
}

fn respond(mut connection: &TcpStream) -> io::Result<()> {
    let lines = BufReader::new(connection).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let has_session = head.iter().any(|line| line.contains("session=demo"));
    let (set_cookie, body) = match head.first().and_then(|line| line.split(' ').nth(1)) {
        Some("/login") => ("Set-Cookie: session=demo; HttpOnly\r\n", "Welcome."),
        Some("/logout") => ("Set-Cookie: session=; Max-Age=0\r\n", "Goodbye."),
        _ if has_session => ("", "You are logged in."),
        _ => ("", "You are not logged in."),
    };
    writeln!(connection, "HTTP/1.0 200 OK\r\n{set_cookie}\r\n{body}")
}
