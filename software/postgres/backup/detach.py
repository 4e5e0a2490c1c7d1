"""Takes out of a restored base backup whatever ties it to its source, and warns of each setting that is dropped."""
import re
from pathlib import Path

from settings import UNPORTABLE

SETTING = re.compile(r'\s*([\w.]+)')
# slapstack adds these lines to a server that streams.
STREAMING = re.compile(r"include_if_exists = '../../streaming.conf'|.*slapstack-followers.*")

for name in ('postgresql.conf', 'postgresql.auto.conf', 'pg_hba.conf', 'pg_ident.conf'):
    path = Path('data', name)
    kept = []
    for line in path.read_text(encoding='latin-1').split('\n'):
        setting = SETTING.match(line) if name.startswith('postgresql') else None
        if setting and UNPORTABLE.fullmatch(setting[1].lower()):
            print(f'The server setting {setting[1]} is not kept, since it belongs to the original.')
        elif not STREAMING.fullmatch(line):
            kept.append(line)
    path.write_text('\n'.join(kept), encoding='latin-1')
