//! The value of `--quorum`.

use dsm_client::Quorums;

const FORMS: &str =
    "write majority, or like weighted:n1=2,n2=1,n3=1:read=2:write=3, or like grid:n1,n2/n3,n4";

pub fn parse(text: &str) -> Result<Quorums, &'static str> {
    let parts: Vec<&str> = text.split(':').map(str::trim).collect();
    let quorums = match (parts[0].to_ascii_lowercase().as_str(), &parts[1..]) {
        ("majority", []) => Some(Quorums::majority()),
        ("weighted", [weights, read, write]) => weighted(weights, read, write),
        ("grid", [rows]) => {
            Some(Quorums::grid(rows.split('/').map(|row| row.split(',').map(str::trim))))
        }
        _ => None,
    };
    quorums.ok_or(FORMS)
}

fn weighted(weights: &str, read: &str, write: &str) -> Option<Quorums> {
    let weights: Vec<_> = weights.split(',').map(assignment).collect::<Option<_>>()?;
    match (assignment(read)?, assignment(write)?) {
        (("read", read), ("write", write)) | (("write", write), ("read", read)) => {
            Some(Quorums::weighted(weights, read.into(), write.into()))
        }
        _ => None,
    }
}

fn assignment(text: &str) -> Option<(&str, u32)> {
    let (name, votes) = text.rsplit_once('=')?;
    Some((name.trim(), votes.trim().parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_system_has_one_form() {
        assert_eq!(parse("Majority"), Ok(Quorums::majority()));
        assert_eq!(parse("grid:a,b/c"), Ok(Quorums::grid([vec!["a", "b"], vec!["c"]])));
        let weighted = Quorums::weighted([("a", 2), ("b", 1)], 1, 3);
        assert_eq!(parse("weighted:a=2, b=1:write=3:read=1"), Ok(weighted));
        for text in ["", "grid", "majority:3", "weighted:a=1", "weighted:a:read=1:write=1"] {
            assert_eq!(parse(text), Err(FORMS), "{text}");
        }
    }
}
