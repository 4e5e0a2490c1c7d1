import { cleanPem } from '#pki/pem'
import { parseProfile } from '#profile/buildout/syntax'
import { renderTemplate } from '#profile/jinja/render'
import { parseDuration } from '#runtime/formats/durations'
import { parseInstanceXml } from '#runtime/formats/instance-xml'
import { parseJson } from '#runtime/formats/json'
import { decodeText } from '#runtime/formats/text'
import { parseEndpoint } from '#runtime/system/address'
import { translateCaddy1 } from '#services/frontend/custom/caddy1'
import { readLines, writeLines } from '#services/frontend/custom/caddyfile'
import { fillTemplate, refuseApache } from '#services/frontend/custom/dialects'
import { normaliseSiteName } from '#services/frontend/host-names'
import { unmarshal } from '#services/master/api/slaptool/marshal'
import { parseServiceFile } from '../../packages/cli/apply/service-file.ts'
import { expandAddresses } from '../../packages/cli/machines/address-ranges.ts'
import { marshalAsPython } from './api-caller.ts'

const origin = { location: 'sample', line: 1 }

function readSnippet(text) {
  refuseApache(text)
  const lines = readLines(fillTemplate(text, { https_port: '4443' }))
  return writeLines(translateCaddy1(lines) ?? lines)
}

function render(text) {
  const load = (name) => ({ text: `included ${name}`, origin })
  return renderTemplate({ text, origin }, { variables: { names: ['b', 'a'] }, load })
}

/** These are the parsers of text that people or other programs send, each with a sample that it accepts. */
export const PARSERS = {
  'a profile': [
    (text) => parseProfile(text, 'sample'),
    '[one]\n# why\na = b c\nd +=\n  e\n    f\n=> two\n[two: linux and not (1 > 2)] ; note\n<= one\ng -= h\n',
  ],
  'a template': [
    render,
    `{% set d = {'k': [1, (2, "x\\n")]} -%}{# c #}{% for n in names | sort if n != 'c' %}{{ "%s" % n.upper()[:1] ~ d.k[0] + 1 | string if not n else -1.5 }}{% endfor %}{% macro m(a=1) %}{{ a }}{% endmacro %}{{ m() }}{% raw %}{{{% endraw %}`,
  ],
  "SlapTool's marshal": [unmarshal, marshalAsPython({ text: 'a<b', list: [1, true, null], inner: { a: 1.5 } })],
  'XML parameters': [
    parseInstanceXml,
    '<?xml version="1.0"?>\n<instance><!-- c --><parameter id="a">b &amp; <![CDATA[c]]></parameter></instance>',
  ],
  JSON: [(text) => parseJson(text, 'sample'), '{"a": [1, {"b": "c\\"\\u00e9"}], "d": null}'],
  'a file of services': [
    parseServiceFile,
    'services:\n  a: &x\n    release: builtin:hello\n    parameters: {name: "b", c: [1]}\n  d:\n    <<: *x # e\n',
  ],
  'a Caddyfile': [
    readSnippet,
    'https://a.test:%(https_port)s, b.test {\n  # c\n  status 404 /s\n  header / X "y \\" {host}"\n  proxy / http://a/b {\n    timeout 6s\n    header_upstream Z `w`\n  }\n}\n',
  ],
  PEM: [cleanPem, 'text\n-----BEGIN CERTIFICATE-----\nA: b\n\nQUJD\r\nREVG\n-----END CERTIFICATE-----\n'],
  "a text's encoding": [(text) => decodeText(Buffer.from(text), 'sample'), '\ufeffé\r\na\rb\n'],
  "a site's name": [normaliseSiteName, '*.Bücher-1.example.test.'],
  'an address and port': [parseEndpoint, '[::1]:8080'],
  'a range of addresses': [(text) => expandAddresses([text]), '127.0.0.1-127.0.0.9,::1'],
  'a duration': [parseDuration, '1D12h'],
}
