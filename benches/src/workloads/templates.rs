//! A template engine: MiniJinja renders a page about the packages of `cargo metadata`.

use super::Job;
use minijinja::Environment;
use minijinja::value::{Serde, Value};

const LAYOUT: &str = "<html><title>{% block title %}{% endblock %}</title>
<body>{% block body %}{% endblock %}</body></html>";

const PAGE: &str = r#"{% extends "layout.html" %}
{% block title %}{{ packages|length }} packages{% endblock %}
{% block body %}
{% macro link(name) %}<a href="{{ '/crates/' ~ name|lower }}">{{ name|replace("_", "-") }}</a>{% endmacro %}
{% for package in packages|sort(attribute="name") %}
  <h2>{{ loop.index }}. {{ link(package.name) }} {{ package.version }}</h2>
  <p>{{ package.description|default("")|title }}</p>
  <ul>{% for needed in package.dependencies %}<li>{{ link(needed.name) }} {{ needed.req }}</li>{% endfor %}</ul>
  {% for feature, enables in package.features|items %}
    <dt>{{ feature|upper }}</dt><dd>{{ enables|sort|join(", ") }}</dd>
  {% endfor %}
{% endfor %}
{% endblock %}"#;

/// Each request turns the data into the engine's values, and renders it.
pub fn render(job: &Job) -> u64 {
    let data: serde_json::Value = serde_json::from_str(job.input).expect("the input is JSON");
    let mut engine = Environment::new();
    for (name, source) in [("layout.html", LAYOUT), ("page.html", PAGE)] {
        (engine.add_template(name, source)).expect("the template is valid");
    }
    let page = engine.get_template("page.html").expect("it was added");
    let request = |_| {
        let html = page.render(Value::from(Serde(&data)));
        html.expect("the input fits the template").len() as u64
    };
    (0..job.passes(15_000_000)).map(request).sum()
}
