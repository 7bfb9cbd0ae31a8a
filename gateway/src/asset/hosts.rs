//! The hosts and addresses that a download may reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::Deserialize;
use url::{Host, Url};

use crate::instance::quoted;

/// An entry of `hosts`: `[http://]HOST[:PORT]`, where the host may be `*.DOMAIN` or `*`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct HostPattern {
    is_plain: bool,
    hosts: Hosts,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Hosts {
    One(Host),
    /// The names with this ending, which is empty or starts with a dot. Never an address.
    Ending(String),
}

impl TryFrom<String> for HostPattern {
    type Error = &'static str;

    /// The error leaves out the text, which may be a URL with a password.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        let fault = "expected a host like example.com, *.example.com or http://example.com:8080";
        let (is_plain, rest) = match text.strip_prefix("http://") {
            Some(rest) => (true, rest),
            None => (false, text.strip_prefix("https://").unwrap_or(&text)),
        };
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| fault)?),
            None => (rest, if is_plain { 80 } else { 443 }),
        };
        // `idna_adapter` asserts, in a debug build, that a malformed name has no capital letter.
        let parse = |host: &str| match host.contains(['*', '%']) {
            true => None,
            false => Host::parse(&host.to_ascii_lowercase()).ok(),
        };
        let hosts = match host.strip_prefix("*.").map(parse) {
            None if host == "*" => Hosts::Ending(String::new()),
            None => Hosts::One(parse(host).ok_or(fault)?),
            Some(Some(Host::Domain(domain))) => Hosts::Ending(format!(".{domain}")),
            Some(_) => return Err(fault),
        };
        Ok(Self { is_plain, hosts, port })
    }
}

impl HostPattern {
    pub(crate) fn matches(&self, url: &Url) -> bool {
        url.scheme() == if self.is_plain { "http" } else { "https" }
            && url.port_or_known_default() == Some(self.port)
            && match (&self.hosts, url.host()) {
                (Hosts::One(listed), Some(host)) => *listed == host,
                (Hosts::Ending(ending), Some(Host::Domain(name))) => name.ends_with(ending),
                _ => false,
            }
    }
}

/// A range of addresses. IPv4 is kept in its IPv6 form, so that both spellings are one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Network {
    address: Ipv6Addr,
    prefix_bits: u32,
}

const fn v4(a: u8, b: u8, c: u8, bits: u32) -> Network {
    Network { address: Ipv4Addr::new(a, b, c, 0).to_ipv6_mapped(), prefix_bits: 96 + bits }
}

const fn v6(a: u16, b: u16, prefix_bits: u32) -> Network {
    Network { address: Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix_bits }
}

const IPV4: Network = v4(0, 0, 0, 0);
const GLOBAL_IPV6: Network = v6(0x2000, 0, 3);
/// A translator passes these on to the IPv4 address in their last 32 bits.
const NAT64: Network = v6(0x64, 0xff9b, 96);
/// The parts of those that are not on the internet, or are tunnels to any IPv4 address.
const SPECIAL: [Network; 16] = [
    v4(0, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(100, 64, 0, 10),
    v4(127, 0, 0, 8),
    v4(169, 254, 0, 16),
    v4(172, 16, 0, 12),
    v4(192, 0, 0, 24),
    v4(192, 0, 2, 24),
    v4(192, 168, 0, 16),
    v4(198, 18, 0, 15),
    v4(198, 51, 100, 24),
    v4(203, 0, 113, 24),
    v4(224, 0, 0, 3),
    v6(0x2001, 0, 23),
    v6(0x2001, 0xdb8, 32),
    v6(0x2002, 0, 16),
];

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let fault = || format!("{} is not an address, or a range like 10.0.0.0/8", quoted(&text));
        let (address, bits) = text.split_once('/').map_or((&*text, None), |(a, b)| (a, Some(b)));
        let address: IpAddr = address.parse().map_err(|_| fault())?;
        let width = if address.is_ipv4() { 32 } else { 128 };
        let bits = bits.map_or(Some(width), |it| it.parse().ok()).filter(|bits| *bits <= width);
        Ok(Self { address: as_ipv6(address), prefix_bits: 128 - width + bits.ok_or_else(fault)? })
    }
}

impl Network {
    fn contains(&self, address: Ipv6Addr) -> bool {
        (self.address.to_bits() ^ address.to_bits()).leading_zeros() >= self.prefix_bits
    }
}

fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// Whether a listed name may lead to `address`: it is public, or in one of `private_networks`.
pub(crate) fn is_allowed(address: IpAddr, private_networks: &[Network]) -> bool {
    let mut address = as_ipv6(address);
    if NAT64.contains(address) && !private_networks.iter().any(|it| it.contains(address)) {
        address = Ipv4Addr::from_bits(address.to_bits() as u32).to_ipv6_mapped();
    }
    let is_in = |networks: &[Network]| networks.iter().any(|it| it.contains(address));
    is_in(private_networks) || (is_in(&[IPV4, GLOBAL_IPV6]) && !is_in(&SPECIAL))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_fixes_the_scheme_the_host_and_the_port() {
        for (pattern, url, expected) in [
            ("A.example", "https://user:pw@a.EXAMPLE:443/x", true),
            ("a.example", "http://a.example/", false),
            ("a.example", "http://a.example:443/", false),
            ("a.example", "https://a.example:8443/", false),
            ("a.example", "https://a.example@b.example/", false),
            ("a.example", "https://b.a.example/", false),
            ("*.a.example", "https://c.b.a.example/", true),
            ("*.a.example", "https://a.example/", false),
            ("*.a.example", "https://ba.example/", false),
            ("http://[::1]:81", "http://[::1]:81/", true),
            ("[::1]", "https://[::1]/", true),
            ("*", "https://a.example/", true),
            ("*", "https://127.0.0.1/", false),
            ("*", "https://0x7f000001/", false),
            ("*", "https://[::1]/", false),
        ] {
            let listed = HostPattern::try_from(pattern.to_owned()).unwrap();
            assert_eq!(listed.matches(&url.parse().unwrap()), expected, "{pattern} {url}");
        }
        for bad in
            ["", "a/B", "a%41/", "ftp://a", "a:b", "a:99999", "u@a", "*a", "a.*", "*.", "*.1.2.3.4"]
        {
            assert!(HostPattern::try_from(bad.to_owned()).is_err(), "{bad}");
        }
    }

    #[test]
    fn only_public_and_listed_addresses_are_allowed() {
        let listed = ["10.1.0.0/16", "fd00::1"].map(|it| it.to_owned().try_into().unwrap());
        let allowed = |address: &str| is_allowed(address.parse().unwrap(), &listed);
        for good in "1.2.3.4 172.32.0.1 2600::1 64:ff9b::102:304 10.1.9.9 fd00::1".split(' ') {
            assert!(allowed(good), "{good}");
        }
        let bad = "0.0.0.0 127.9.0.1 10.2.0.1 172.31.0.1 192.168.0.1 169.254.1.1 100.64.0.1 :: ::1 \
                   255.255.255.255 fe80::1 fd00::2 ::ffff:127.0.0.1 64:ff9b::7f00:1 2002:7f00:1::";
        bad.split(' ').for_each(|bad| assert!(!allowed(bad), "{bad}"));
        for bad in ["", "a", "10.0.0.0/33", "::/129", "10.0.0.0/"] {
            assert!(Network::try_from(bad.to_owned()).is_err(), "{bad}");
        }
    }
}
