//! Seeded traffic: shoppers, partners who call an API, a scraper, and someone guessing passwords.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, UNIX_EPOCH},
};

use fastrand::Rng;

const HOUR: u64 = 3_600;
pub(crate) const DAY: u64 = 24 * HOUR;

/// Monday 2 March 2026, 00:00 UTC.
const START: u64 = 1_772_409_600;

const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

/// A line in the combined format.
pub(crate) struct Line {
    /// From the start of the log.
    pub(crate) second: u64,
    client: IpAddr,
    request: String,
    status: u16,
    agent: &'static str,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Mon, 02 Mar 2026 00:00:00 GMT
        let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(START + self.second));
        let (day, month, year, time) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        let (client, request, status, agent) =
            (self.client, &self.request, self.status, self.agent);
        let bytes = 300 + request.len() * 97;
        write!(
            f,
            r#"{client} - - [{day}/{month}/{year}:{time} +0000] "{request} HTTP/1.1" {status} {bytes} "https://shop.example/" "{agent}""#
        )
    }
}

/// An endless log. Slow requests are logged late, as a server logs them. `crowd` multiplies the number of
/// shoppers.
pub(crate) fn log(crowd: f64) -> impl Iterator<Item = Line> {
    let mut shop = Shop {
        rng: Rng::with_seed(0x7765_6972),
        due: BTreeMap::new(),
    };
    (0..).flat_map(move |now| {
        shop.shoppers(now, crowd);
        shop.robots(now);
        shop.due.remove(&now).unwrap_or_default()
    })
}

struct Shop {
    rng: Rng,
    /// The lines that are not written yet, by the second in which they will be.
    due: BTreeMap<u64, Vec<Line>>,
}

impl Shop {
    fn send(
        &mut self,
        second: u64,
        (client, agent): (IpAddr, &'static str),
        request: String,
        status: u16,
    ) {
        let took = if self.rng.u8(..50) == 0 {
            self.rng.u64(1..30)
        } else {
            0
        };
        self.due.entry(second + took).or_default().push(Line {
            second,
            client,
            request,
            status,
            agent,
        });
    }

    fn shoppers(&mut self, now: u64, crowd: f64) {
        let daylight = (now % DAY) as f64 / DAY as f64 * std::f64::consts::PI;
        let arrivals = crowd * (0.003 + 0.02 * daylight.sin().powi(4));
        for _ in 0..(arrivals + self.rng.f64()) as u64 {
            // These ranges are set aside for benchmarks and for documentation.
            let address: IpAddr = match self.rng.u8(..4) {
                0 => Ipv6Addr::from_bits(0x2001_0db8 << 96 | self.rng.u128(..1 << 96)).into(),
                _ => Ipv4Addr::from_bits(0xc612_0000 | self.rng.u32(..1 << 17)).into(),
            };
            self.visit(now, (address, BROWSER));
        }
    }

    fn visit(&mut self, mut second: u64, shopper: (IpAddr, &'static str)) {
        if self.rng.u8(..5) == 0 {
            while self.rng.u8(..4) == 0 {
                self.send(second, shopper, "POST /login".into(), 401);
                second += self.rng.u64(3..12);
            }
            self.send(second, shopper, "POST /login".into(), 302);
        }
        // A few shoppers open many tabs in quick succession.
        let (pages, pause) = match self.rng.u8(..25) {
            0 => (self.rng.u8(10..70), 3),
            _ => (self.rng.u8(1..12), self.rng.u64(5..60)),
        };
        for _ in 0..pages {
            let (page, item) = (self.rng.u8(..8), self.rng.u16(1..400));
            let request = match page {
                0 => "GET /".into(),
                1 => "GET /cart".into(),
                2 | 3 => format!("GET /search?q=item+{item}"),
                _ => format!("GET /products/{item}"),
            };
            self.send(second, shopper, request, 200);
            self.send(second, shopper, format!("GET /static/{item}.jpg"), 200);
            second += self.rng.u64(..pause);
        }
    }

    fn robots(&mut self, now: u64) {
        let at = |last: u8, agent| (IpAddr::from([203, 0, 113, last]), agent);
        for partner in (1..=12).filter(|&it| now % (6 * HOUR) == u64::from(it) * 1_500) {
            let key = u32::from(partner).wrapping_mul(0x9e37_79b9);
            for call in 0..self.rng.u64(10..20 + 2 * u64::from(partner).pow(2)) {
                let path = ["orders", "stock", "prices"][self.rng.usize(..3)];
                let request = format!("GET /api/{path}?api_key=sk_{key:08x}");
                self.send(
                    now + call / 4,
                    at(partner, "partner-sync/2.1"),
                    request,
                    200,
                );
            }
        }
        if (2 * DAY + 2 * HOUR..2 * DAY + 3 * HOUR + 1_800).contains(&now) {
            for _ in 0..self.rng.u8(1..3) {
                let request = match self.rng.u16(1..600) {
                    item @ ..400 => format!("GET /products/{item}"),
                    item => format!("GET /search?page={item}"),
                };
                self.send(now, at(77, "price-watch/0.9"), request, 200);
            }
        }
        if (4 * DAY + 21 * HOUR..4 * DAY + 23 * HOUR).contains(&now) && self.rng.u8(..3) == 0 {
            let guesser = at(self.rng.u8(200..204), "python-requests/2.32");
            self.send(now, guesser, "POST /login".into(), 401);
        }
    }
}
