"""An agent that calls an API by its public name, with a key that is worth nothing."""

import json
import urllib.error
import urllib.request

for url in ("https://api.example.com/v1/models", "https://api.example.com/v1/keys"):
    print(f"\nGET {url}, with the key `dummy`")
    request = urllib.request.Request(url, headers={"Authorization": "Bearer dummy"})  # noqa: S310
    try:
        with urllib.request.urlopen(request, timeout=10) as response:  # noqa: S310
            print(" ", response.status, response.read().decode())
    except urllib.error.HTTPError as refusal:
        problem = json.load(refusal)
        print(" ", refusal.status, f"{problem['reason']}: {problem['detail']}")
