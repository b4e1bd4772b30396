//! The page for people.

use crate::support::*;

fn navigation() -> Request {
    get("/?telltale").with("sec-fetch-mode", "navigate").with("user-agent", "telltale")
}

#[tokio::test]
async fn a_browser_gets_the_page_and_no_key_fetch_changes() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let operator = "{name: '<script>A & B', contact: ops@relay.example, retention: '<script>none'}";
    let relay = Relay::before(&gateway, &format!("operator: {operator}")).await;
    let page = relay.ask(navigation()).await;
    assert_eq!((page.status, page.header("content-type")), (200, "text/html; charset=utf-8"));
    assert!(page.text().contains("&lt;script&gt;A &amp; B") && page.text().contains("ops@"));
    assert!(page.text().contains("&lt;script&gt;none"));
    for absent in ["<script", "telltale", "src=", "href=", &gateway.origin()] {
        assert!(!page.text().contains(absent), "{absent}");
    }
    relay.ask(get("/").with("accept", "text/html")).await.is_ok(KEYS);
    relay.ask(post("/", "x").with("sec-fetch-mode", "navigate")).await.is_ok("x");
}

#[tokio::test]
async fn it_replaces_a_404_or_405_at_the_root_and_lists_published_routes() {
    for path in ["/", "/a"] {
        let route = format!("{{path: {path}, gateway: 'http://127.0.0.1:1/x?key=hidden'}}");
        let relay = Relay::start(&format!("publish_policy: true\nroutes: [{route}]")).await;
        let page = relay.ask(get("/").with("accept", "text/html,*/*")).await.text();
        assert!(
            page.contains(&format!("{path}</code> leads to <code>http://127.0.0.1:1<")),
            "{page}"
        );
        assert_eq!(relay.ask(get("/")).await.status, if path == "/" { 405 } else { 404 });
        assert_eq!(relay.ask(get("/b").with("accept", "text/html")).await.status, 404);
    }
}

#[tokio::test]
async fn wrap_is_offered_only_where_it_can_work() {
    const COMMAND: &str = "oblivious-relay wrap --relay URL -- cashu invoice 64";
    const NO_TUNNELS: &str = "the operator has not turned on";
    const BUILT_IN: &str = "programs that have Oblivious HTTP built in";
    const MINT: &str = "mint: 'https://127.0.0.1:1'";
    let tunnels = |rest: &str| format!("key_tunnels: true\n{rest}");
    let route = |keys: &str| tunnels(&format!("routes: [{{{keys}}}]"));
    for (config, expected) in [
        (route(MINT), COMMAND),
        (route(&format!("{MINT}, host: relay.test")), COMMAND),
        (tunnels("discovery: {purposes: [payjoin, cashu]}"), COMMAND),
        (format!("routes: [{{{MINT}}}]"), NO_TUNNELS),
        ("discovery: {purposes: [cashu]}".into(), NO_TUNNELS),
        (route(&format!("{MINT}, host: other.test")), BUILT_IN),
        (route(&format!("{MINT}, headers: {{x-id: a}}")), BUILT_IN),
        (route("mint: 'http://mint.onion', proxy: 'socks5h://127.0.0.1:1'"), BUILT_IN),
        (route(&format!("gateway: 'https://127.0.0.1:1{WELL_KNOWN}'")), BUILT_IN),
        (tunnels("discovery: {purposes: [payjoin]}"), BUILT_IN),
    ] {
        let page = Relay::start(&config).await.ask(navigation()).await.text();
        for phrase in [COMMAND, NO_TUNNELS, BUILT_IN] {
            assert_eq!(page.contains(phrase), phrase == expected, "{config}\n{page}");
        }
        assert!(!page.contains("127.0.0.1") && !page.contains("Where it leads"), "{page}");
    }
}

#[tokio::test]
async fn each_published_mint_is_shown_as_wallets_have_it() {
    let relay = Relay::start(
        "publish_policy: true\nkey_tunnels: true\ndiscovery: {purposes: [cashu, '<mine>']}
         routes: [{path: /a, mint: 'https://127.0.0.1:1/'}, \
         {path: /b, mint: 'https://127.0.0.1:1/Bit&coin/'}, \
         {path: /c, mint: 'https://127.0.0.1:1/hidden', headers: {x-id: a}}, \
         {path: /d, mint: 'https://127.0.0.1:1/hidden', host: other.test}]",
    )
    .await;
    let page = relay.ask(navigation()).await.text();
    for phrase in [
        "/a</code> leads to the Cashu mint <code>https://127.0.0.1:1</code></li>",
        "/b</code> leads to the Cashu mint <code>https://127.0.0.1:1/Bit&amp;coin</code></li>",
        "https://127.0.0.1:1</code>, which <code>wrap</code> cannot use",
        "Public Cashu mints",
        "<code>&lt;mine&gt;</code>",
    ] {
        assert!(page.contains(phrase), "no {phrase:?} in {page}");
    }
    assert!(!page.contains("hidden"), "{page}");
}

#[tokio::test]
async fn it_shows_the_public_urls_that_lead_to_the_same_routes() {
    let urls = "public_urls: ['https://relay.test/', 'http://relay.onion']\nkey_tunnels: true";
    let onion = "wrap --relay http://relay.onion --proxy socks5h://127.0.0.1:9050 -- cashu";
    for (host, is_onion_shown) in [("", true), (", host: relay.test", false)] {
        let routes = format!("routes: [{{mint: 'https://127.0.0.1:1'{host}}}]");
        let page = Relay::start(&format!("{urls}\n{routes}")).await.ask(navigation()).await.text();
        assert!(page.contains("wrap --relay https://relay.test -- cashu"), "{page}");
        assert!(page.contains("on a phone") && !page.contains("--relay URL"), "{page}");
        assert_eq!(page.contains(onion), is_onion_shown, "{page}");
    }
    for (url, fix) in [("http://relay.test", "write https://"), ("https://a.test/?b", "no query")] {
        let config = format!("public_urls: ['{url}']\ndiscovery: {{purposes: [cashu]}}");
        Folder::new().check(config).await.expect(2, &["public_urls", fix]);
    }
}
