//! Seals one OHTTP request and opens its response.
//!
//! Prints the sealed request as a line of hex, reads the sealed response as a line of hex, and
//! prints `{"status", "body"}`. The caller carries the bytes, so a browser can be the transport.

use std::error::Error;
use std::io::{self, Cursor};

use bhttp::{Message, Mode};
use ohttp::ClientRequest;

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [keys, method, authority, path, body] = args.as_slice() else {
        return Err("usage: envelope KEYS_HEX METHOD AUTHORITY PATH JSON_BODY".into());
    };

    let mut request = Message::request(
        method.as_bytes().to_vec(),
        b"http".to_vec(),
        authority.as_bytes().to_vec(),
        path.as_bytes().to_vec(),
    );
    if !body.is_empty() {
        request.put_header("content-type", "application/json");
        request.write_content(body);
    }
    let mut plain = Vec::new();
    request.write_bhttp(Mode::KnownLength, &mut plain)?;
    let (sealed, opener) =
        ClientRequest::from_encoded_config_list(&hex::decode(keys)?)?.encapsulate(&plain)?;
    println!("{}", hex::encode(sealed));

    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let plain = opener.decapsulate(&hex::decode(line.trim())?)?;
    let response = Message::read_bhttp(&mut Cursor::new(plain))?;
    let status = response.control().status().ok_or("not a response")?.code();
    let body = std::str::from_utf8(response.content())?;
    println!("{}", serde_json::json!({ "status": status, "body": body }));
    Ok(())
}
