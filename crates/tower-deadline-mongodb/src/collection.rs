use std::{fmt, time::Duration};

use mongodb::{
    Collection,
    bson::{Bson, Document},
    options::{
        AggregateOptions, CountOptions, DeleteOptions, DistinctOptions,
        EstimatedDocumentCountOptions, FindOneAndDeleteOptions, FindOneAndReplaceOptions,
        FindOneAndUpdateOptions, FindOneOptions, FindOptions, InsertManyOptions, InsertOneOptions,
        ReplaceOptions, UpdateModifications, UpdateOptions,
    },
    results::{DeleteResult, InsertManyResult, InsertOneResult, UpdateResult},
};
use serde::{Serialize, de::DeserializeOwned};
use tower_deadline::outbound::Outbound;

use crate::{Cursor, Error, Operation, operation::Call};

/// A collection whose operations obey the task's deadline.
///
/// The methods are the driver's. Since an operation can outlive its caller, it owns its arguments.
pub struct DeadlineCollection<T: Send + Sync> {
    inner: Collection<T>,
    outbound: Outbound,
}

impl<T: Send + Sync> DeadlineCollection<T> {
    /// Wraps `collection`.
    pub fn new(collection: Collection<T>) -> Self {
        Self { inner: collection, outbound: Outbound::new("mongodb") }
    }

    /// Names this collection in errors, logs and metrics. Default: `mongodb`.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.outbound = Outbound::new(name);
        self
    }

    /// The driver's collection. Its operations have no deadline.
    pub fn get_ref(&self) -> &Collection<T> {
        &self.inner
    }

    /// Runs any other use of the driver, such as a command or a transaction, as one operation.
    ///
    /// `work` is given the collection, and the limit to pass as `max_time` where the driver takes
    /// one. The server's code 50 is then blamed on the deadline.
    pub async fn run<R, F>(
        &self,
        work: impl FnOnce(Collection<T>, Option<Duration>) -> F,
    ) -> Result<R, Error>
    where
        R: Send + 'static,
        F: Future<Output = mongodb::error::Result<R>> + Send + 'static,
    {
        let (mut call, mut max_time) = (Call::begin(&self.outbound)?, None);
        call.limit(&mut max_time)?;
        call.run(work(self.inner.clone(), max_time)).await
    }
}

/// A method of the driver's. Arguments with `=> owned` are converted before the operation takes them.
macro_rules! operation {
    (
        $name:ident($($argument:ident: $type:ty $(=> $owned:expr)?),*) with $options:ty
        $(, limited by $max_time:ident)? => $output:ty $(, via $wrap:path)?
    ) => {
        #[doc = concat!("The driver's [`", stringify!($name), "`](Collection::", stringify!($name), ").")]
        $(#[doc = concat!("The server is given the time left, as `", stringify!($max_time), "`.")])?
        pub fn $name(&self, $($argument: $type),*) -> Operation<$options, $output> {
            let collection = self.inner.clone();
            $($(let $argument = $owned;)?)*
            Operation::new(&self.outbound, async move |mut call: Call, options: $options| {
                $(let mut options = options;
                call.limit(&mut options.$max_time)?;)?
                let output = call.run(async move { collection.$name($($argument),*).with_options(options).await }).await?;
                $(let output = $wrap(call, output);)?
                Ok(output)
            })
        }
    };
}

impl<T: Send + Sync + 'static> DeadlineCollection<T> {
    operation!(aggregate(pipeline: impl IntoIterator<Item = Document> => Vec::from_iter(pipeline))
        with AggregateOptions, limited by max_time => Cursor<Document>, via Cursor::new);
    operation!(count_documents(filter: Document) with CountOptions, limited by max_time => u64);
    operation!(estimated_document_count() with EstimatedDocumentCountOptions, limited by max_time => u64);
    operation!(distinct(field: impl AsRef<str> => field.as_ref().to_owned(), filter: Document)
        with DistinctOptions, limited by max_time => Vec<Bson>);
    operation!(update_one(query: Document, update: impl Into<UpdateModifications> => update.into())
        with UpdateOptions => UpdateResult);
    operation!(update_many(query: Document, update: impl Into<UpdateModifications> => update.into())
        with UpdateOptions => UpdateResult);
    operation!(delete_one(query: Document) with DeleteOptions => DeleteResult);
    operation!(delete_many(query: Document) with DeleteOptions => DeleteResult);
}

impl<T: DeserializeOwned + Send + Sync + 'static> DeadlineCollection<T> {
    operation!(find(filter: Document) with FindOptions, limited by max_time => Cursor<T>, via Cursor::new);
    operation!(find_one(filter: Document) with FindOneOptions, limited by max_time => Option<T>);
    operation!(find_one_and_delete(filter: Document) with FindOneAndDeleteOptions, limited by max_time => Option<T>);
    operation!(find_one_and_update(filter: Document, update: impl Into<UpdateModifications> => update.into())
        with FindOneAndUpdateOptions, limited by max_time => Option<T>);
}

impl<T: Serialize + Send + Sync + 'static> DeadlineCollection<T> {
    operation!(insert_one(document: T) with InsertOneOptions => InsertOneResult);
    operation!(insert_many(documents: impl IntoIterator<Item = T> => Vec::from_iter(documents))
        with InsertManyOptions => InsertManyResult);
    operation!(replace_one(query: Document, replacement: T) with ReplaceOptions => UpdateResult);
}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> DeadlineCollection<T> {
    operation!(find_one_and_replace(filter: Document, replacement: T)
        with FindOneAndReplaceOptions, limited by max_time => Option<T>);
}

impl<T: Send + Sync> Clone for DeadlineCollection<T> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), outbound: self.outbound.clone() }
    }
}

impl<T: Send + Sync> fmt::Debug for DeadlineCollection<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineCollection")
            .field("namespace", &self.inner.namespace())
            .finish_non_exhaustive()
    }
}
