//! When a certificate is valid.
//!
//! Times here are by the machine's wall clock and not a host's, because that is the one that TLS uses.

use std::fmt;
use std::time::{Duration, SystemTime};

use rustls::pki_types::{CertificateDer, UnixTime};
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, BERReaderSeq, Tag};

/// The end of the year 9999, which X.509 uses for "never".
const NEVER: Duration = Duration::from_secs(253_402_300_799);

/// A span of time. Its ends are times since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Validity {
    pub(super) from: Duration,
    pub(super) until: Duration,
}

impl Validity {
    /// When all of the certificates are valid. One that cannot be parsed is left for TLS to refuse.
    pub(super) fn of(chain: &[CertificateDer<'_>]) -> Self {
        let always = Self { from: Duration::ZERO, until: NEVER };
        let each = chain.iter().filter_map(|der| yasna::parse_der(der, read_certificate).ok());
        each.fold(always, |all, one| Self {
            from: all.from.max(one.from),
            until: all.until.min(one.until),
        })
    }

    /// What is wrong at this time, if anything.
    pub(super) fn lapse_at(self, now: Duration) -> Option<Lapse> {
        if now < self.from {
            Some(Lapse::NotYet(self.from))
        } else if now > self.until {
            Some(Lapse::Expired(self.until))
        } else {
            None
        }
    }

    /// A time at which to verify a signature, whatever the date.
    pub(super) fn start(self) -> UnixTime {
        UnixTime::since_unix_epoch(self.from)
    }
}

/// Why a certificate is not valid at some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lapse {
    /// It is valid from this time since 1970.
    NotYet(Duration),
    /// It was valid until this time since 1970.
    Expired(Duration),
}

impl fmt::Display for Lapse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotYet(from) => write!(
                f,
                "is not valid until {}; correct the clock of this machine, or of the one that issued it \
                 and run `dsm certs rotate` there",
                date(from)
            ),
            Self::Expired(until) => {
                write!(f, "expired at {}; replace it with `dsm certs rotate`", date(until))
            }
        }
    }
}

pub(super) fn now() -> Duration {
    crate::Clock::Real.wall()
}

/// A time since 1970, as RFC 3339 writes it.
pub fn date(since_1970: Duration) -> impl fmt::Display {
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since_1970.min(NEVER))
}

/// Follows the layout of RFC 5280, section 4.1. The TLS library checks these dates, but does not tell them.
fn read_certificate(certificate: BERReader<'_, '_>) -> ASN1Result<Validity> {
    certificate.read_sequence(|parts| {
        let validity = parts.next().read_sequence(|fields| {
            fields.read_optional(|version| {
                version.read_tagged(Tag::context(0), |it| it.read_der())
            })?;
            for _skipped in ["serial number", "signature algorithm", "issuer"] {
                fields.next().read_der()?;
            }
            let validity = fields.next().read_sequence(|ends| {
                Ok(Validity { from: read_time(ends.next())?, until: read_time(ends.next())? })
            })?;
            skip_rest(fields).map(|()| validity)
        })?;
        skip_rest(parts).map(|()| validity)
    })
}

fn read_time(time: BERReader<'_, '_>) -> ASN1Result<Duration> {
    let seconds = if time.lookahead_tag()? == TAG_UTCTIME {
        time.read_utctime()?.datetime().unix_timestamp()
    } else {
        time.read_generalized_time()?.datetime().unix_timestamp()
    };
    Ok(Duration::from_secs(seconds.try_into().unwrap_or(0)))
}

fn skip_rest(sequence: &mut BERReaderSeq<'_, '_>) -> ASN1Result<()> {
    while sequence.read_optional(|item| item.read_der())?.is_some() {}
    Ok(())
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    fn certificate(from_year: i32, until_year: i32) -> CertificateDer<'static> {
        let mut params = CertificateParams::default();
        params.not_before = date_time_ymd(from_year, 1, 2);
        params.not_after = date_time_ymd(until_year, 3, 4);
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().into()
    }

    fn dates(chain: &[CertificateDer<'_>]) -> String {
        let Validity { from, until } = Validity::of(chain);
        format!("{} {}", date(from), date(until))
    }

    /// Years from 2050 on have another encoding.
    #[test]
    fn a_chain_is_valid_while_all_of_its_certificates_are() {
        let [early, late] = [certificate(1960, 2049), certificate(2020, 2050)];
        assert_eq!(
            dates(std::slice::from_ref(&early)),
            "1970-01-01T00:00:00Z 2049-03-04T00:00:00Z"
        );
        assert_eq!(dates(std::slice::from_ref(&late)), "2020-01-02T00:00:00Z 2050-03-04T00:00:00Z");
        assert_eq!(dates(&[early, late]), "2020-01-02T00:00:00Z 2049-03-04T00:00:00Z");
    }

    #[test]
    fn a_certificate_that_is_cut_short_limits_nothing() {
        let whole = certificate(2020, 2030);
        for len in 0..whole.len() {
            assert_eq!(Validity::of(&[whole[..len].into()]), Validity::of(&[]));
        }
    }
}
