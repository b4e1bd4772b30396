//! Which addresses are on the public internet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

/// Whether `address` is on the public internet. A mapped, NAT64 or 6to4 address is as public as
/// the IPv4 address that it embeds.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

/// The IPv4 host that an IPv6 address stands for, by a well-known prefix.
pub fn embedded_ipv4(address: Ipv6Addr) -> Option<Ipv4Addr> {
    let bits = address.to_bits();
    // The IPv4 address ends up in the low 32 bits.
    let embedded = match address.segments() {
        _ if NAT64.contains(&address) => bits,
        _ if SIX_TO_FOUR.contains(&address) => bits >> 80,
        // Teredo (RFC 4380), which inverts it.
        [0x2001, 0, ..] => !bits,
        // IPv4-mapped.
        [0, 0, 0, 0, 0, 0xffff, ..] => bits,
        // IPv4-translated (RFC 2765).
        [0, 0, 0, 0, 0xffff, 0, ..] => bits,
        // IPv4-compatible. The range leaves out `::` and `::1`, with the rest of 0.0.0.0/8.
        [0, 0, 0, 0, 0, 0, 0x100..=0xffff, _] => bits,
        _ => return None,
    };
    Some(Ipv4Addr::from_bits(embedded as u32))
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    !SPECIAL_V4.iter().any(|net| net.contains(&address))
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    if NAT64.contains(&address) || SIX_TO_FOUR.contains(&address) {
        return embedded_ipv4(address).is_some_and(is_public_v4);
    }
    GLOBAL_UNICAST.contains(&address) && !SPECIAL_V6.iter().any(|net| net.contains(&address))
}

const SPECIAL_V4: [Ipv4Net; 16] = [
    v4([0, 0, 0, 0], 8),        // "this network"
    v4([10, 0, 0, 0], 8),       // private
    v4([100, 64, 0, 0], 10),    // carrier-grade NAT
    v4([127, 0, 0, 0], 8),      // loopback
    v4([168, 63, 129, 16], 32), // Azure's host agent, inside every Azure network
    v4([169, 254, 0, 0], 16),   // link-local, and cloud metadata
    v4([172, 16, 0, 0], 12),    // private
    v4([192, 0, 0, 0], 24),     // protocol assignments
    v4([192, 0, 2, 0], 24),     // documentation
    v4([192, 88, 99, 0], 24),   // 6to4 relays
    v4([192, 168, 0, 0], 16),   // private
    v4([198, 18, 0, 0], 15),    // benchmarking
    v4([198, 51, 100, 0], 24),  // documentation
    v4([203, 0, 113, 0], 24),   // documentation
    v4([224, 0, 0, 0], 4),      // multicast
    v4([240, 0, 0, 0], 4),      // reserved, and broadcast
];

const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);
const SPECIAL_V6: [Ipv6Net; 3] = [
    v6(0x2001, 0, 23),     // protocol assignments, Teredo among them
    v6(0x2001, 0xdb8, 32), // documentation
    v6(0x3fff, 0, 20),     // documentation
];

const fn v4(octets: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_bits(u32::from_be_bytes(octets)), prefix)
}

/// The network whose first two segments are these.
const fn v6(first: u16, second: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOT_PUBLIC_V4: &str = "0.0.0.0 0.1.2.3 10.0.0.1 10.255.255.255 100.64.0.0 \
        100.127.255.255 127.0.0.1 127.255.0.9 168.63.129.16 169.254.169.254 172.16.0.0 \
        172.31.255.255 192.0.0.170 192.0.2.1 192.88.99.1 192.168.1.1 198.18.0.0 198.19.255.255 \
        198.51.100.7 203.0.113.7 224.0.0.1 239.255.255.255 240.0.0.1 255.255.255.255";
    const PUBLIC_V4: &str = "1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 \
        172.15.255.255 172.32.0.0 192.169.0.0 198.20.0.0 223.255.255.255";

    #[test]
    fn an_ipv4_address_is_judged_alike_in_all_its_ipv6_forms() {
        for (list, expected) in [(NOT_PUBLIC_V4, false), (PUBLIC_V4, true)] {
            for text in list.split_whitespace() {
                let bits = text.parse::<Ipv4Addr>().unwrap().to_bits();
                let six_to_four = format!("2002:{:x}:{:x}::1", bits >> 16, bits & 0xffff);
                let mapped = format!("::ffff:{text}");
                let nat64 = format!("64:ff9b::{text}");
                for form in [text, &mapped, &nat64, &six_to_four] {
                    assert_eq!(is_public(form.parse().unwrap()), expected, "{form}");
                }
            }
        }
    }

    #[test]
    fn only_global_unicast_ipv6_is_public() {
        let special = ":: ::1 ::127.0.0.1 ::8.8.8.8 ::ffff:0:10.0.0.1 64:ff9b:1::1 100::1 2001::1 \
            2001:db8::1 3fff::1 5f00::1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        for text in special.split_whitespace() {
            assert!(!is_public(text.parse().unwrap()), "{text}");
        }
        for text in ["2001:4860::1", "2606:4700::1", "2a00::1"] {
            assert!(is_public(text.parse().unwrap()), "{text}");
        }
    }
}
