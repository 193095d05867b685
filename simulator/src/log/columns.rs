//! What the name of a column or a JSON key means.

use super::formats::Entry;
use super::text::{self, given};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The path with its query, or a whole URL.
    Url,
    /// A request line.
    Request,
    /// A path that may lack its query.
    Path,
    /// A name for an object that is no URL.
    Id,
    Query,
    Method,
    Status,
    Size,
    Date,
    Time,
    VirtualHost,
    /// The client in some logs, and the server in others.
    Host,
    Client,
}

pub(super) const ROLES: usize = Role::Client as usize + 1;

/// Names in lower case without punctuation. Where a log has several of a role, the first wins.
const NAMES: [(Role, &str); ROLES] = [
    (Role::Url, "requesturi requesturl url csuri clientrequesturi httpurl httpuri originaluri"),
    (Role::Request, "request requestline httprequest"),
    (Role::Path, "csuristem requestpath uri path uristem uripath urlpath httppath resource page"),
    (Role::Id, "objectid objid object key file filename target id"),
    (Role::Query, "csuriquery querystring query args uriquery urlquery requestquery"),
    (Role::Method, "csmethod requestmethod httpmethod method verb clientrequestmethod"),
    (
        Role::Status,
        "scstatus downstreamstatus status statuscode httpstatus httpstatuscode responsestatus \
         responsestatuscode responsecode elbstatuscode edgeresponsestatus response code",
    ),
    (
        Role::Size,
        "bodybytessent downstreamcontentsize scbytes responsesize responsebytes bytessent \
         sentbytes size bytes sizebytes objectsize objsize bodybytes bytesout \
         edgeresponsebytes responselength contentlength length",
    ),
    (Role::Date, "date"),
    (
        Role::Time,
        "startutc msec ts timestamp timeiso8601 timelocal datetime time starttime \
         edgestarttimestamp epoch",
    ),
    (
        Role::VirtualHost,
        "xhostheader cshost requesthost httphost vhost virtualhost clientrequesthost servername \
         authority domain",
    ),
    (Role::Host, "host hostname"),
    (Role::Client, "cip remoteaddr remoteip remotehost remote clientip clientaddr client ip"),
];

/// The role of a name, and its rank there.
pub(super) fn role(name: &str) -> Option<(Role, usize)> {
    let name: String = name.chars().filter(|c| c.is_alphanumeric()).collect();
    NAMES.iter().find_map(|(role, names)| {
        Some((*role, names.split(' ').position(|known| known.eq_ignore_ascii_case(&name))?))
    })
}

/// The entry in a record whose `field`s are known by role. `host_serves` is whether a field called
/// just `host` is the server.
pub(super) fn entry<'a>(
    format: &'static str,
    host_serves: bool,
    field: impl Fn(Role) -> Option<&'a str>,
) -> Entry<'a> {
    let value = |role| field(role).map(given).filter(|value| !value.is_empty());
    let request = value(Role::Request).unwrap_or("");
    let (method, requested) = match text::request(request) {
        ("", _) if request.starts_with('/') || text::split_url(request).is_some() => ("", request),
        parts => parts,
    };
    let has_urls = [Role::Url, Role::Request, Role::Path].into_iter().any(|r| field(r).is_some());
    let url = value(Role::Url).or(Some(requested).filter(|url| !url.is_empty()));
    let url = url.or_else(|| value(if has_urls { Role::Path } else { Role::Id }));
    let host = value(Role::VirtualHost).or_else(|| value(Role::Host).filter(|_| host_serves));
    let time = value(Role::Time).unwrap_or("");
    Entry {
        format,
        // Beside a full time stamp, a date says nothing more.
        date: value(Role::Date).filter(|_| time.is_empty() || is_time_of_day(time)).unwrap_or(""),
        time,
        method: value(Role::Method).unwrap_or(method),
        host: host.unwrap_or(""),
        url: url.unwrap_or(""),
        query: value(Role::Query).unwrap_or(""),
        status: field(Role::Status),
        size: value(Role::Size).unwrap_or(""),
    }
}

fn is_time_of_day(time: &str) -> bool {
    time.bytes().take(3).any(|byte| byte == b':')
}
