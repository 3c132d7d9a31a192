"""fetch.py URL [FORM]: prints the page, with urllib."""

import sys
from urllib.request import Request, urlopen

url, *form = sys.argv[1:]
with urlopen(Request(url, form[0].encode() if form else None, {"Referer": url})) as response:
    print(response.read().decode())
