//! The causal graph that an investigator could build from the collector's output.

use std::collections::BTreeMap;

/// Which events the collector prints. It captures every system call all the same.
pub const FILTER: &str = "evt.dir=< and (evt.type in (execve, connect) or \
                          (evt.type in (open, openat, creat) and fd.name startswith /tmp/demo/))";
/// How it prints them. The star keeps a line in which some field is unknown.
pub const FORMAT: &str =
    "*%evt.rawtime|%evt.type|%proc.pname|%fd.name|%evt.is_open_write|%proc.cmdline";

/// A process, a file or a server.
pub type Node = &'static str;

/// The processes and the server.
pub const SCRIPT: Node = "attack.sh";
pub const UPLOAD: Node = "curl (up)";
pub const DOWNLOAD: Node = "curl (down)";
pub const SERVER: Node = "127.0.0.1:8080";

/// What the attack does: each step makes data or control flow from one node to another.
pub const STEPS: [(Node, Node, &str); 15] = [
    (SCRIPT, "tar", "the script starts tar"),
    ("file1", "tar", "tar reads secret/file1"),
    ("file2", "tar", "tar reads secret/file2"),
    ("file3", "tar", "tar reads secret/file3"),
    ("file4", "tar", "tar reads secret/file4"),
    ("tar", "secret.tar", "tar writes secret.tar"),
    (SCRIPT, UPLOAD, "the script starts curl"),
    ("secret.tar", UPLOAD, "curl reads secret.tar"),
    (UPLOAD, SERVER, "curl connects, to upload"),
    (SCRIPT, DOWNLOAD, "the script starts curl again"),
    (SERVER, DOWNLOAD, "curl connects, to download"),
    (DOWNLOAD, "suspicious.sh", "curl writes suspicious.sh"),
    (SCRIPT, "cp", "the script starts cp"),
    ("suspicious.sh", "cp", "cp reads suspicious.sh"),
    ("cp", "maintenance.sh", "cp overwrites maintenance.sh"),
];

/// The edges in a collector's output, each with the time of its first event, since the epoch.
#[derive(Debug, Default)]
pub struct Graph(BTreeMap<(String, String), u64>);

fn edge_of(line: &str) -> Option<((&str, &str), u64)> {
    let fields: Vec<&str> = line.splitn(6, '|').collect();
    let [time_ns, call, parent, object, is_write, command] = fields[..] else {
        return None;
    };
    let process = match command.split(' ').next()? {
        "curl" if command.contains("--upload-file") => UPLOAD,
        "curl" if command.contains("--output") => DOWNLOAD,
        name => name,
    };
    let edge = match call {
        "execve" => (parent, process),
        "connect" if process == DOWNLOAD => (object.split("->").nth(1)?, process),
        "connect" => (process, object.split("->").nth(1)?),
        _ if call == "creat" || is_write == "true" => (process, object.rsplit('/').next()?),
        _ => (object.rsplit('/').next()?, process),
    };
    Some((edge, time_ns.parse().ok()?))
}

impl Graph {
    pub fn parse(output: &str) -> Self {
        let mut edges = BTreeMap::new();
        for ((from, to), time_ns) in output.lines().filter_map(edge_of) {
            edges.entry((from.into(), to.into())).or_insert(time_ns);
        }
        Self(edges)
    }

    /// When the collector saw this edge, if it did.
    pub fn time_ns(&self, from: Node, to: Node) -> Option<u64> {
        self.0.get(&(from.into(), to.into())).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_event_gives_an_edge_in_the_direction_of_its_flow() {
        let graph = Graph::parse(
            "-- Start capture\n\
             1|execve|attack.sh|<NA>|<NA>|tar -cf secret.tar secret\n\
             2|creat|attack.sh|/tmp/demo/secret.tar|<NA>|tar -cf secret.tar secret\n\
             3|openat|attack.sh|/tmp/demo/secret/file1|false|tar -cf secret.tar secret\n\
             4|connect|attack.sh|127.0.0.1:5->127.0.0.1:8080|<NA>|curl --output x\n",
        );
        assert_eq!(graph.time_ns(SCRIPT, "tar"), Some(1));
        assert_eq!(graph.time_ns("tar", "secret.tar"), Some(2));
        assert_eq!(graph.time_ns("file1", "tar"), Some(3));
        assert_eq!(graph.time_ns(SERVER, DOWNLOAD), Some(4));
        assert_eq!(graph.time_ns("file2", "tar"), None);
    }

    #[test]
    fn an_event_that_cannot_be_tied_to_its_process_is_not_the_step() {
        let graph = Graph::parse("3|openat|<NA>|/tmp/demo/secret/file1|false|<NA>\n");
        assert_eq!(graph.time_ns("file1", "tar"), None);
    }
}
