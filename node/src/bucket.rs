//! Writing files into a folder or an S3 bucket, of which a reader sees all or nothing. All of it blocks.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::PermissionsExt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::text;
use object_store::{
    Attribute, Attributes, Error, ObjectStore, ObjectStoreExt, PutMode, PutOptions, RetryConfig,
    UpdateVersion, WriteMultipart,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key},
    local::LocalFileSystem,
    path::Path,
};
use tokio::runtime::Runtime;

use crate::{
    base::files,
    home::{Destination, S3},
};

/// The file by which a writer sees that the store refuses to create one twice.
const PROBE: &str = "conditional-writes";
/// Bytes in each part of a large file. S3 takes 10,000 parts.
const PART: usize = 16 << 20;
const RETRY_FOR: Duration = Duration::from_secs(30);

pub(crate) struct Bucket {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    place: Destination,
    runtime: Runtime,
}

/// How long a web cache may keep a file.
#[derive(Clone, Copy)]
pub(crate) enum Caching {
    ForEver,
    /// It may be taken back.
    AnHour,
    /// It changes.
    Briefly,
}

/// A file as it was when it was read.
pub(crate) struct Stored {
    pub bytes: Vec<u8>,
    version: UpdateVersion,
}

impl Bucket {
    /// Fails unless it can be written, and honours conditions.
    pub(crate) fn open(place: &Destination) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match place {
            Destination::Folder(folder) => {
                if !folder.is_dir() {
                    fs::create_dir_all(folder)
                        .and_then(|()| make_public(folder))
                        .with_context(|| format!("cannot make the folder {place}"))?;
                }
                (Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)), Path::default())
            }
            Destination::S3(s3) => {
                let store = connect(s3).with_context(|| format!("cannot write to {place}"))?;
                (Arc::new(store), Path::parse(&s3.prefix)?)
            }
        };
        let bucket = Self { store, prefix, place: place.clone(), runtime };
        let create = || {
            bucket.create(
                PROBE,
                b"A writer tries to make this file again, and must fail.\n",
                Caching::ForEver,
            )
        };
        ensure!(!(create()? && create()?), bucket.lacks_conditions());
        Ok(bucket)
    }

    pub(crate) fn place(&self) -> &Destination {
        &self.place
    }

    /// A file of at most `limit` bytes, if it is there.
    pub(crate) fn get(&self, name: &str, limit: u64) -> Result<Option<Stored>> {
        let found = match self.runtime.block_on(self.store.get(&self.path(name))) {
            Err(Error::NotFound { .. }) => return Ok(None),
            found => found.map_err(|error| self.explain("read", name, error))?,
        };
        ensure!(found.meta.size <= limit, "{name} in {} is over the limit of {limit} bytes", self.place);
        let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() };
        let bytes =
            self.runtime.block_on(found.bytes()).map_err(|error| self.explain("read", name, error))?;
        Ok(Some(Stored { bytes: bytes.into(), version }))
    }

    pub(crate) fn has(&self, name: &str) -> Result<bool> {
        match self.runtime.block_on(self.store.head(&self.path(name))) {
            Err(Error::NotFound { .. }) => Ok(false),
            found => found.map(|_| true).map_err(|error| self.explain("read", name, error)),
        }
    }

    /// Makes a file. Of writers who try at once, only one gets `true`. That one may get `false` too, if an
    /// answer was lost and it tried again.
    pub(crate) fn create(&self, name: &str, bytes: &[u8], caching: Caching) -> Result<bool> {
        self.put(name, bytes, caching, PutMode::Create)
    }

    /// Replaces a file, or makes it if there was none. `false` means that it has changed since it was read.
    pub(crate) fn replace(&self, name: &str, bytes: &[u8], old: Option<&Stored>) -> Result<bool> {
        let Destination::Folder(folder) = &self.place else {
            let mode = old.map_or(PutMode::Create, |old| PutMode::Update(old.version.clone()));
            return self.put(name, bytes, Caching::Briefly, mode);
        };
        replace_in(folder, name, bytes, old).with_context(|| format!("cannot write {name} in {}", self.place))
    }

    /// Writes a file of any size, whose name stands for its contents.
    pub(crate) fn upload(&self, name: &str, mut file: File) -> Result<()> {
        let mut next = || {
            let mut part = Vec::new();
            file.by_ref().take(PART as u64).read_to_end(&mut part).map(|_| part)
        };
        let mut part = next()?;
        if part.len() < PART {
            return self.put(name, &part, Caching::ForEver, PutMode::Overwrite).map(drop);
        }
        let (path, explain) = (self.path(name), |error| self.explain("write", name, error));
        self.runtime.block_on(async {
            let begun =
                self.store.put_multipart_opts(&path, self.headers(name, Caching::ForEver).into()).await;
            let mut upload = WriteMultipart::new_with_chunk_size(begun.map_err(explain)?, PART);
            while !part.is_empty() {
                upload.wait_for_capacity(2).await.map_err(explain)?;
                upload.put(std::mem::replace(&mut part, next()?).into());
            }
            upload.finish().await.map_err(explain)?;
            self.let_all_read(name)
        })
    }

    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        match self.runtime.block_on(self.store.delete(&self.path(name))) {
            Err(Error::NotFound { .. }) => Ok(()),
            removed => removed.map_err(|error| self.explain("remove", name, error)),
        }
    }

    fn put(&self, name: &str, bytes: &[u8], caching: Caching, mode: PutMode) -> Result<bool> {
        let options = PutOptions { mode, attributes: self.headers(name, caching), ..PutOptions::default() };
        let is_new = match self.runtime.block_on(self.store.put_opts(
            &self.path(name),
            bytes.to_vec().into(),
            options,
        )) {
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => false,
            written => written.map(|_| true).map_err(|error| self.explain("write", name, error))?,
        };
        self.let_all_read(name).map(|()| is_new)
    }

    /// A service's umask would hide a file in a folder from the web server.
    fn let_all_read(&self, name: &str) -> Result<()> {
        let Destination::Folder(folder) = &self.place else { return Ok(()) };
        let file = folder.join(name);
        let opened = file.ancestors().take_while(|path| path != folder).try_for_each(make_public);
        opened.with_context(|| format!("cannot let others read {}", file.display()))
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }

    /// A folder has no place for these. Its web server sets them.
    fn headers(&self, name: &str, caching: Caching) -> Attributes {
        let control = match caching {
            Caching::ForEver => "public, max-age=31536000, immutable",
            Caching::AnHour => "public, max-age=3600",
            Caching::Briefly => "public, max-age=5, must-revalidate",
        };
        let kind = if name.ends_with(".narinfo") { "text/x-nix-narinfo" } else { "application/octet-stream" };
        let all = [(Attribute::CacheControl, control), (Attribute::ContentType, kind)];
        all.into_iter().filter(|_| matches!(self.place, Destination::S3(_))).collect()
    }

    fn lacks_conditions(&self) -> String {
        format!(
            "{} has no conditional writes (If-None-Match), without which two writers could fork the log; use a store that has them, or a folder",
            self.place
        )
    }

    fn explain(&self, verb: &str, name: &str, error: Error) -> anyhow::Error {
        let (said, chain) = (error.to_string(), anyhow!(error));
        // S3 names its errors in XML.
        let code = said.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
        let cause = match (code, chain.downcast_ref()) {
            (Some("NotImplemented"), _) if name == PROBE => return anyhow!(self.lacks_conditions()),
            (Some("NoSuchBucket"), _) => "there is no such bucket; make it first".to_owned(),
            (_, Some(Error::PermissionDenied { .. } | Error::Unauthenticated { .. })) => format!(
                "the credentials are refused ({}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and that they may list, read and write there",
                code.unwrap_or("HTTP 403")
            ),
            (Some(code), _) => format!("the store answers {code}"),
            (None, _) if format!("{chain:#}").contains("InvalidContentType") => {
                "it does not speak TLS; add `&scheme=http`".to_owned()
            }
            (None, _) => chain.root_cause().to_string(),
        };
        let what = if name == PROBE { "to".to_owned() } else { format!("{name} in") };
        anyhow!("cannot {verb} {what} {}: {}", self.place, text::one_line(&cause))
    }
}

/// Takes the usual `AWS_` variables, and over those what the URL says.
fn connect(s3: &S3) -> Result<AmazonS3> {
    let retry = RetryConfig { max_retries: 5, retry_timeout: RETRY_FOR, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(&s3.bucket).with_retry(retry);
    for (key, value) in [(Key::S3Endpoint, &s3.endpoint), (Key::Region, &s3.region)] {
        builder = value.iter().fold(builder, |builder, value| builder.with_config(key, value));
    }
    let set = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
    // The crate would fall back on a cloud's metadata service, which elsewhere only hangs.
    let ways = [
        &[Key::AccessKeyId, Key::SecretAccessKey][..],
        &[Key::WebIdentityTokenFile, Key::RoleArn],
        &[Key::ContainerCredentialsRelativeUri],
        &[Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
        &[Key::MetadataEndpoint],
    ];
    ensure!(
        ways.iter().any(|keys| keys.iter().all(|key| set(*key).is_some())),
        "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    );
    // The crate panics on what no request can carry.
    let is_plain = |value: String| value.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        [Key::AccessKeyId, Key::Token, Key::Region].into_iter().filter_map(set).all(is_plain),
        "AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN or the region has a space or a line end in it"
    );
    let endpoint = set(Key::S3Endpoint).or(set(Key::Endpoint));
    let is_url = |url: &String| reqwest::Url::parse(url).is_ok_and(|url| url.scheme().starts_with("http"));
    ensure!(
        endpoint.iter().all(|url| is_url(url) && is_plain(url.clone())),
        "its endpoint is no http or https URL"
    );
    Ok(builder.with_allow_http(endpoint.is_some_and(|url| url.starts_with("http://"))).build()?)
}

/// The crate has no conditional update for a folder, so writers take turns on a lock.
fn replace_in(folder: &std::path::Path, name: &str, bytes: &[u8], old: Option<&Stored>) -> Result<bool> {
    let (lock, file) = (File::open(folder)?, folder.join(name));
    lock.lock()?;
    if fs::read(&file).ok().as_ref() != old.map(|old| &old.bytes) {
        return Ok(false);
    }
    let before = fs::metadata(&file).and_then(|found| found.modified()).ok();
    files::replace(&file, bytes, 0o644)?;
    // Web servers tell versions apart by their sizes and whole seconds.
    if let Some(later) = before.map(|time| time + Duration::from_secs(1)).filter(|it| *it > SystemTime::now())
    {
        File::open(&file)?.set_modified(later)?;
    }
    Ok(true)
}

fn make_public(path: &std::path::Path) -> std::io::Result<()> {
    let found = path.metadata()?;
    let (old, bits) = (found.permissions().mode(), if found.is_dir() { 0o055 } else { 0o044 });
    if old & bits == bits {
        Ok(())
    } else {
        fs::set_permissions(path, fs::Permissions::from_mode(old | bits))
    }
}
