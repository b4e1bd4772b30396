//! Fetches a directory's keys through a relay as a Payjoin wallet does, and prints them as hex.

use std::error::Error;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [relay, directory, ca_file] = args.as_slice() else {
        return Err("usage: payjoin-keys RELAY_URL DIRECTORY_URL CA_DER_FILE".into());
    };

    // The same request as `fetch_ohttp_keys`, with one more trusted root.
    let ca = std::fs::read(ca_file)?;
    let keys = payjoin::io::fetch_ohttp_keys_with_cert(relay, directory, &ca).await?;
    println!("{}", hex::encode(keys.encode()?));
    Ok(())
}
