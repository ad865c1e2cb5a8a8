//! Metrics for one scrape. They are read off the state of the moment, so nothing is registered ahead.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type Labels = Vec<(&'static str, String)>;

#[derive(Debug, Default)]
pub struct Exposition(Vec<Metric>);

#[derive(Debug)]
struct Metric {
    /// A counter's ends in `_total`.
    name: &'static str,
    help: &'static str,
    values: Values,
}

#[derive(Debug)]
enum Values {
    Samples(Vec<(Labels, i64)>),
    /// The sum, and each bucket's upper end and own count.
    Histogram(f64, Vec<(f64, u64)>),
}

impl Exposition {
    pub fn one(&mut self, name: &'static str, help: &'static str, value: Option<impl TryInto<i64>>) {
        self.labelled(name, help, value.map(|value| (Vec::new(), value)));
    }

    pub fn each<'a, V: TryInto<i64>>(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: impl IntoIterator<Item = (&'a str, V)>,
    ) {
        self.labelled(
            name,
            help,
            values.into_iter().map(|(text, value)| (vec![(label, text.into())], value)),
        );
    }

    pub fn labelled<V: TryInto<i64>>(
        &mut self,
        name: &'static str,
        help: &'static str,
        values: impl IntoIterator<Item = (Labels, V)>,
    ) {
        let samples =
            values.into_iter().map(|(labels, value)| (labels, value.try_into().unwrap_or(i64::MAX)));
        self.0.push(Metric { name, help, values: Values::Samples(samples.collect()) });
    }

    /// The last bucket ends at `f64::MAX`.
    pub fn histogram(&mut self, name: &'static str, help: &'static str, sum: f64, buckets: Vec<(f64, u64)>) {
        self.0.push(Metric { name, help, values: Values::Histogram(sum, buckets) });
    }

    pub fn into_text(self) -> String {
        let mut registry = Registry::with_prefix("tollgate");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_text::encode(&mut text, &registry);
        text
    }
}

impl Collector for Exposition {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Metric { name, help, values } in &self.0 {
            match (values, name.strip_suffix("_total")) {
                (Values::Histogram(sum, buckets), _) => {
                    let count = buckets.iter().map(|(_, count)| count).sum();
                    let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
                    metric.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)?;
                }
                (Values::Samples(samples), Some(counter)) => {
                    let mut metric = encoder.encode_descriptor(counter, help, None, MetricType::Counter)?;
                    encode(&mut metric, samples, |one, value| {
                        one.encode_counter::<NoLabelSet, u64, u64>(&value.unsigned_abs(), None)
                    })?;
                }
                (Values::Samples(samples), None) => {
                    let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
                    encode(&mut metric, samples, |one, value| one.encode_gauge(&value))?;
                }
            }
        }
        Ok(())
    }
}

fn encode(
    metric: &mut MetricEncoder<'_>,
    samples: &[(Labels, i64)],
    write: impl Fn(&mut MetricEncoder<'_>, i64) -> fmt::Result,
) -> fmt::Result {
    samples.iter().try_for_each(|(labels, value)| write(&mut metric.encode_family(labels)?, *value))
}
