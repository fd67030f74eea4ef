"""An agent that knows nothing of Gatepass, and holds no credential."""

import textwrap
import urllib.error
import urllib.request

from weather import weather_service


def fetch(url):
    print(f"\nGET {url}")
    try:
        response = urllib.request.urlopen(url, timeout=10)  # noqa: S310
    except urllib.error.HTTPError as refusal:
        response = refusal
    print(textwrap.indent(f"{response.status} {response.read().decode().strip()}", "  "))


with weather_service():
    fetch("http://localhost:18471/forecast")
    fetch("http://payroll.example.com/salaries")
