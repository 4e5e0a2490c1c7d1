import fc from 'fast-check'
import t from 'tap'
import { fromJson } from '#runtime/formats/python'
import { output, peer } from '#test/processes'
import { taint, untaint } from '../escaping/taint.ts'
import { findModule } from './modules.ts'
import { renderTemplate } from './render.ts'

const MODULES = { json: 'json', re: 're', hashlib: 'hashlib', base64: 'base64', path: 'os.path', parse: 'urllib.parse' }
const DATA = {
  s: ' Hello, "big" World\nof é ',
  n: 7,
  words: ['b', 'A', 'c c', 'b'],
  d: { b: 1, 'a key': [1.5, null, true], empty: {} },
  rows: [
    { id: 2, up: true },
    { id: 1, up: false },
  ],
}
const IMPORTS = {
  lib: '{% set k = 5 %}{% macro m(a, b=k) %}<{{ a }},{{ b }}>{% endmacro %}',
  part: '{{ n }}{{ local }}\n',
}

const RENDER_WITH_JINJA = `
import builtins, copy, importlib, json, sys, jinja2
templates, data, imports, modules = json.load(sys.stdin)
environment = jinja2.Environment(undefined=jinja2.StrictUndefined, loader=jinja2.DictLoader(imports),
  extensions=['jinja2.ext.do', 'jinja2.ext.loopcontrols'])
environment.globals.update(vars(builtins), **{name: importlib.import_module(module) for name, module in modules.items()})
def render(template):
  try:
    return environment.from_string(template).render(copy.deepcopy(data))
  except Exception:
    return None
print(json.dumps([render(template) for template in templates]))`

const EXPRESSIONS = String.raw`
1 + 2 * 3 - 4 // 3 % 2, 7 / 2, 4 / 2, -7 // 2, -7 % 3, 2 ** 3 ** 2, 1_000, 1e3, 'a' * 2, [0] * 2 + [1]
'a' ~ 1 ~ none ~ 'b' 'c', 1 < n <= 7, not n == 7 or 'x', [] or {} or '' or 0, 'b' in d, 'x' not in words, (1,), ()
d.get('b'), d.get('x'), d.get('x', 2), d['a key'][-1], d.empty, rows.0.id, list(d.items()), list(d.keys()), d
words[1:], words[::-1], s[2:6], s[-3], 'yes' if d.empty else 'no', {'a': 1, 'b': [2,],}, x is defined, d.x is undefined
s.strip(), s.split(), s.split(',', 1), s.rsplit(None, 1), s.splitlines(), s.partition('big'), s.rpartition('z')
s.upper(), s.title(), s.replace('o', '0', 1), s.startswith((' H', 'x')), s.find('big'), '-'.join(words), '7'.zfill(3)
'%s=%03d %r %.2f%% %x' % ('a', 5, 'b', 1.005, 255), '%(b)s' % d, '%-4s|' % n, '{} {x:>4} {{{0!r}}}'.replace('{}', '').format('a', x=n)
words | sort, words | unique | list, words | first, words | last, words | length, words | join(', '), words | max, words | reverse | list
rows | map(attribute='id') | list, rows | selectattr('up') | list, rows | rejectattr('id', 'eq', 1) | list, rows | sum('id'), rows | sort(attribute='id')
words | map('upper') | list, range(6) | select('odd') | list, d | dictsort, x | default('y'), '' | d('y', true), '0x1f' | int(base=16)
'12' | int + 1, 'a' | int(5), '1.9' | int, '2' | float, 2.5 | round, 2.567 | round(2), -3 | abs, s | trim | lower | capitalize, '%s-%s' | format(1, 2)
(s | indent(2), s | indent('> ', true), d | tojson | string | list | length, s | urlencode, {'a b': 'c&d'} | urlencode, n | string)
n is odd, n is divisibleby 7, n is divisibleby(2), s is string, d is mapping, none is none, n is number, n is not in [1], words is iterable
len(words), sorted(words, reverse=True), list(enumerate(words, 1)), list(zip(words, range(2, 9, 3))), dict(a=1, **d), int('5'), str(1.0), bool([])
max(1, n), min(words), sum([1, 2]), any([0, 1]), all([]), isinstance(n, int), isinstance(s, (list, dict)), sorted(set(words)), repr(s)
json.dumps(d), json.dumps(d, indent=2, sort_keys=True), json.dumps(s), json.dumps(rows, separators=(',', ':')), json.loads('{"a": [1, null]}')
re.sub('(o)', '<\\1>', s), re.match('\\s*(?P<w>\\w+)', s).group('w'), re.search('z', s), re.findall('l+', s), re.split(',\\s', s)
hashlib.md5(s.encode()).hexdigest(), base64.b64encode(s.encode()).decode(), path.join('a', 'b/', 'c'), path.basename('/a/b'), path.dirname('/a/b')
parse.quote(s), parse.urlparse('https://u:p@[::1]:80/a?b#c').hostname, parse.urlparse('http://Host:80/a').port, parse.urlencode(d.empty)
'-7'.zfill(4), "it's (so) a-b" | title, "it's".title(), s | title, s.find('o', 6), s.find('o', -5), '\U0001F600a'.find('a'), s.splitlines(True)
'\101\a\b\f\v\0\U000000e9\X41\d', json.dumps('\x7f'), s.encode('utf-8').decode('UTF8'), 'a'.encode('ascii').decode(encoding='ascii')
'%.0f %.0f %.2f %.1f %.2s' % (2.5, 3.5, 0.125, -0.25, 'abc'), '{:.2}'.format('abc'), '%(a key)s' % d, 0.285 | round(2), 1250 | round(-2), 1351.0 | round(-2), 1.21 | round(1, 'ceil')
int('z', 36), int('-0B11', base=2), '12' | int(base=2), '1_000' | int, '1_0.5' | float, int(' +7 '), isinstance(true, int), namespace({'a': 1}, b=2).a
set([1, 2]) == set([2, 1]), set([1]) == set([2]), {'a': 1, 'b': 2}.keys() == {'b': 1, 'a': 2}.keys(), set([1, 2]).copy() == set([2, 1]), (1, 2).index(2)
re.sub('o', '0', s, 1), re.sub('(?P<v>l+)(z)?', '\\g<v>\\2\\n$&\\g<0>', s), re.sub('l', 'L', s, count=1), re.findall('(z)?o', s), re.search('\\\\A', '\\A').group()
re.split('(l)|o', s), re.split('l', s, 1), re.split('x*', 'axb'), re.fullmatch('a|ab', 'ab').group(0), re.match('(z)?', s).groups(), re.match('(z)?', s).group(1)
'a'.ljust(3), 'a'.rjust(3, '.'), d.copy().pop('x', none), d.copy().setdefault('x'), [1, 2].pop(0), str(), list(), tuple(), sum([1], 2), hashlib.md5().hexdigest()`

const TEMPLATES = [
  ...EXPRESSIONS.trim()
    .split('\n')
    .map((expression) => `{{ ${expression} }}`),
  '{{ d | tojson }} {{ s | tojson }} {{ s | e }}',
  'a \n {%- if n > 9 -%} \n b {% elif n %} c {#- note -#} d {% else %} e {% endif +%}\n{% raw %} {{ x }} {%- endraw %}\n\n',
  '{% for k, v in d.items() if v %}{{ loop.index }}/{{ loop.length }}{{ k }}{{ "," if not loop.last }}{% else %}-{% endfor %}',
  '{% for x in [] %}a{% else %}none{% endfor %}{% for i in 1, 2, 3, 4 %}{% if i == 2 %}{% continue %}{% elif i == 4 %}{% break %}{% endif %}{{ i }}{% endfor %}',
  '{% set a, b = 1, 2 %}{% for i in [1] %}{% set a = 5 %}{% endfor %}{{ a }}{% set ns = namespace(v=0) %}{% for i in [1, 2] %}{% set ns.v = ns.v + i %}{% endfor %}{{ ns.v }}',
  "{% set l = [] %}{% do l.append(1) %}{% do l.extend([3, 2]) %}{% do l.sort() %}{% do d.update(z=l.pop()) %}{% do d.__setitem__('b', d.pop('a key')) %}{{ d.setdefault('q', l) }}{{ d }}",
  '{% set text | upper %}a{{ n }}{% endset %}{{ text }}{% filter trim %} b {% endfilter %}{% with q = 1 %}{{ q }}{% endwith %}',
  '{% import "lib" as lib %}{% from "lib" import m as other, k %}{{ lib.m(1) }}{{ other(b=2, a=k) }}{{ lib.m(*words[:2]) }}',
  '{% set local = "!" %}{% include "part" %}{% macro wrap(t) %}[{{ t }}{{ caller(2) }}]{% endmacro %}{% call(x) wrap(1) %}{{ x }}{% endcall %}',
  '{{ [1, 1.0, true, "1", 1.5, none, "None", (1, "a b"), (1.0, "a b"), ("1,a b",), "c c", words[2]] | unique | list }}',
  '{% set u = set(words) %}{% do u.add("c c") %}{% do u.add(s) %}{{ len(u), "c c" in u, s in u }}{% do u.remove("c c") %}{{ words[2] in u }}{% do u.add("c c") %}{{ sorted(u) }}',
  '{% set m = {1: 0, (1, 2): 0} %}{% do m.update({words[2]: 1, 1.0: 2}) %}{{ m["c c"], m[(1, 2)], m.pop("c c"), words[2] in m, m.setdefault("c c", 3), m[words[2]], m }}',
  '{% set l = list(range(200000)) %}{% do l.extend(l) %}{{ len(l) }}',
  '{% set seen = [] %}{% for w in words if w not in seen %}{% do seen.append(w) %}{{ loop.index0 }}{{ w }}{{ loop.cycle("<", ">") }}{% endfor %}',
  '{% for w in words if w != "A" %}{{ loop.last, loop.first, loop.revindex, loop.revindex0, loop["length"] }}{% for i in [1] %}{{ loop.last }}{% endfor %}{% endfor %}',
  '{% macro down(i) %}{{ i }}{{ down(i - 1) if i else "" }}{% endmacro %}{{ down(3) }}{{ {"a": {"b": 1}}}}',
]
const WRONG = [
  '{{ x }}',
  '{{ d.x.y }}',
  '{% if x %}{% endif %}',
  '{{ 1 + "a" }}',
  '{{ 1 // 0 }}',
  '{% if n %}',
  '{{ (1 }}',
  '{% set a, b = [1] %}',
  '{{ (1, 2).append(3) }}',
  '{{ "a" | round }}',
  '{{ "{".format(1) }}',
  '{{ s.encode("ascii") }}',
  '{{ re.match("", s).group("w") }}',
  '{{ list(range(0, 0, 0)) }}',
]
/** Jinja2 supports these expressions, and slapstack does not. */
const UNSUPPORTED = [
  's.count("o", 6)',
  's.startswith("H", 1)',
  'words.index("b", 1)',
  're.match("hello", s, re.I)',
  'parse.urlencode({"a": [1]}, true)',
  's.encode("utf-16")',
  '"{:,}".format(1000)',
  '"{0[b]}".format(d)',
  '"{:.2}".format(3.14159)',
  '"%(b)+d" % d',
  '"%.3d" % 5',
  'set([2]) < set([1, 2])',
].map((expression) => `{{ ${expression} }}`)

const atom = fc.constantFrom('0', '2', '3', '-1', '1.5', 'n', 'true', "'a'", "''", '[1]', '[]', 'none', 'words', 'd.b')
const operator = fc.constantFrom(
  '+',
  '-',
  '*',
  '/',
  '//',
  '~',
  '==',
  '!=',
  '<',
  '>=',
  'and',
  'or',
  'in',
  'if n else',
  'and not',
)
const generated = fc
  .tuple(atom, fc.array(fc.tuple(operator, atom), { minLength: 1, maxLength: 3 }))
  .map((parts) => `{{ ${parts.flat(2).join(' ')} }}`)

function renderWithOurs(text, convert) {
  const template = (source) => ({ text: source, origin: { location: 'test', line: 1 } })
  const variables = Object.fromEntries([
    ...Object.entries(MODULES).map(([name, module]) => [name, findModule(module)]),
    ...fromJson(DATA, convert),
  ])
  try {
    return untaint(renderTemplate(template(text), { variables, load: (name) => template(IMPORTS[name]) }))
  } catch {
    return null
  }
}

async function renderWithJinja(templates) {
  const input = JSON.stringify([templates, DATA, IMPORTS, MODULES])
  return JSON.parse(await output(peer('python'), ['-c', RENDER_WITH_JINJA], { input }))
}

t.test('what is not supported is an error, and never another result', async (t) => {
  t.notOk((await renderWithJinja(UNSUPPORTED)).includes(null), 'Jinja2 renders each')
  t.same(
    UNSUPPORTED.filter((text) => renderWithOurs(text, taint) !== null),
    [],
  )
})

t.test('templates render as they do in Jinja2, whether their data is tainted or not', async (t) => {
  const all = [...TEMPLATES, ...WRONG, ...fc.sample(generated, { seed: Number(process.env.SEED ?? 1), numRuns: 1500 })]
  const expected = await renderWithJinja(all)
  t.same(
    all.filter((_text, index) => index < TEMPLATES.length + WRONG.length && expected[index] === null),
    WRONG,
  )
  for (const convert of [String, taint]) {
    const results = all.map((text, index) => ({ text, ours: renderWithOurs(text, convert), theirs: expected[index] }))
    t.same(results.filter(({ ours, theirs }) => ours !== theirs).slice(0, 6), [])
  }
})
