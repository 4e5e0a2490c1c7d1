import { ApiCaller, marshalAsPython } from '#test/api-caller'
import { newKey } from '#test/master'
import { bundleOf } from '../bundles.ts'
import { TIME_CAP_MS } from './caps.ts'
import {
  aliasBomb,
  entityBomb,
  filler,
  formOf,
  KIB,
  lines,
  MIB,
  mapOf,
  numbered,
  past,
  slowPkcs12,
  streamOf,
} from './inputs.ts'
import {
  asNewUser,
  badTokens,
  bodiesAtOnce,
  body,
  largeTree,
  manyChildren,
  manyPartitions,
  manyRoutes,
  parameters,
  profile,
  renewals,
  request,
  requestOf,
  services,
  site,
  slowUpload,
  template,
  uploadsAtOnce,
  xml,
} from './senders.ts'

/** This time is allowed for a refusal that takes a deployment, or that waits for a time limit. */
const SLOW_MS = 8000

/** A case names an input, the refusal that it must get, its sender and, if it may be slow, the allowed time. */
export const CASES = {
  master: [
    ['A body of 100 MiB', /^413 .*limit of 33554432/, body(() => Buffer.alloc(100 * MIB, ' '))],
    ['A stream of 320 MiB', /^413 .*limit of 33554432/, body(() => streamOf(320))],
    ['Another body of 30 MiB', /^413 .*limit of 1048576/, ({ send }) => send('POST', '/v1/users', filler(30 * MIB))],
    [
      '30 MiB with no credentials',
      /^413 .*limit of 32768/,
      ({ master, sendAs }) => sendAs(new ApiCaller(master))('POST', '/v1/enrolments', streamOf(30)),
    ],
    ['JSON 30 million deep', /^400 .*deeper than 64/, body(() => '['.repeat(30 * MIB))],
    ['JSON of 10 million values', /^400 .*more than 1000000 values/, body(() => `[${'[],'.repeat(10e6)}0]`)],
    ['XML 5 million deep', /^400 .*deeper than 64/, xml(() => `<marshal>${'<list>'.repeat(5e6)}`)],
    ['XML of 4 million elements', /^400 .*more than 250000/, xml(() => `<marshal><list>${'<none/>'.repeat(4e6)}`)],
    [
      'An XML element of 2 million attributes',
      /^400 .*more than 250000/,
      xml(() => `<marshal ${lines(2e6, (n) => `a${n}=""`)}/>`),
    ],
    ['An XML map of 120,000 keys', /^400 .*10000/, xml(() => marshalAsPython(mapOf(120_000)))],
    ['XML entities', /^400 .*DOCTYPE/, xml(() => entityBomb('marshal'))],
    ['A map of 900,000 keys', /^400 .*10000/, request(() => ({ parameters: mapOf(900_000) }))],
    [
      'A title of 7,000 characters',
      /^400 .*255/,
      ({ send }) => send('PUT', `/v1/services/${filler(7000)}`, requestOf()),
    ],
    [
      "A shared instance's 30 MiB",
      /^413 .*limit is 65536/,
      request(() => ({ shared: true, parameters: { a: filler(30 * MIB) } })),
    ],
    ['An SLA of 30 MiB', /^413 .*limit is 16384/, request(() => ({ sla: { a: filler(30 * MIB) } }))],
    [
      'Labels of 900 KiB',
      /^4.*4096/,
      ({ send, computer }) =>
        send('PATCH', `/v1/computers/${computer.id}`, JSON.stringify({ labels: { a: filler(900 * KIB) } })),
    ],
    ['A page of a million', /^400 .*1000/, ({ send }) => send('GET', '/v1/services?limit=1000000')],
    [
      'A million lines of a log',
      /^400 .*10000/,
      ({ send }) => send('GET', '/v1/instances/SOFTINST-1/logs?lines=1000000'),
    ],
    ['12,000 partitions', /^400 .*4000/, manyPartitions],
    ['1,000 children', /^4.*100 children/, manyChildren],
    ['A tree of 1,200', /^4.*1000 instances/, largeTree],
    [
      '1,000 tokens',
      /^4.*100 tokens/,
      asNewUser('holder', { allowed: 99, excess: 900 }, () => ['POST', '/v1/tokens', '{}']),
    ],
    [
      "A user's 1,000 instances",
      /^403 .*quota is 100\b/,
      asNewUser('many', { allowed: 100, excess: 900 }, (index) => ['PUT', `/v1/services/s${index}`, requestOf()]),
    ],
    [
      "A user's 2,000 shared instances",
      /^403 .*quota is 1000\b/,
      asNewUser('sites', { allowed: 1000, excess: 1000 }, (index) => [
        'PUT',
        `/v1/services/s${index}`,
        requestOf({ shared: true }),
      ]),
    ],
    [
      "A user's 30 MiB of parameters",
      /^403 .*quota is 8388608/,
      asNewUser('large', { allowed: 0, excess: 1 }, () => [
        'PUT',
        '/v1/services/s',
        requestOf({ parameters: { a: filler(30 * MIB) } }),
      ]),
    ],
    ["A user's 30 bodies of 30 MiB at once", /^413 .*limit is 16384/, bodiesAtOnce, TIME_CAP_MS],
    ['2,000 failed authentications', /^429 .*more than 20 times/, badTokens],
  ],
  ca: [
    ['A body of 100 MiB', /^413 .*limit of 65536/, ({ send }) => send('PUT', '/cas/csr', streamOf(100))],
    [
      'A request nested 30,000 deep',
      /^400 .*it is damaged/,
      ({ send }) => send('PUT', '/cas/csr', Buffer.alloc(60_000, '3080', 'hex')),
    ],
    ['1,000 renewals', /^429 .*renewed 100 times/, renewals],
    [
      '500 requests that wait',
      /^507 .*50 requests/,
      ({ send }) => past({ allowed: 50, excess: 450 }, async () => send('PUT', '/cas/csr', (await newKey()).csr)),
    ],
  ],
  kedifa: [
    ['An upload of 100 MiB', /^413 .*limit is 524288/, ({ upload }) => upload(streamOf(100))],
    [
      '750 certificates',
      /^422 .*more than 200 certificates/,
      async ({ upload }) => upload(await bundleOf({ certificates: 750 })),
    ],
    [
      '150 keys',
      /^422 .*more than 4 keys/,
      async ({ upload }) => upload(await bundleOf({ certificates: 150, keys: 150 })),
    ],
    [
      '8,000 form parts',
      /^422 .*more than 20 parts/,
      ({ upload }) => upload(...formOf(numbered(8000, () => ['a', 'b']))),
    ],
    [
      'Four keys that take hours to decrypt',
      /^422 .*private key/,
      async ({ upload }) => upload(...(await slowUpload(4))),
      SLOW_MS,
    ],
    [
      '250,000 empty DER structures',
      /^422 .*more than 200 certificates/,
      ({ upload }) => upload(Buffer.alloc(500_000, '3000', 'hex')),
    ],
    ['A PKCS#12 file that takes hours to open', /^422 .*5000000 iterations/, ({ upload }) => upload(slowPkcs12())],
    ['200 uploads at once', /^429 .*50 uploads/, uploadsAtOnce],
  ],
  frontend: [
    [
      '4,000 aliases',
      /more than 200 entries/,
      site(() => ({ 'server-alias': lines(4000, (n) => `a${n}.test`) })),
      SLOW_MS,
    ],
    [
      '3,000 backends',
      /more than 16 entries/,
      site(() => ({ 'url-netloc-list': lines(3000, (n) => `127.0.0.1:${30_000 + n}`) })),
      SLOW_MS,
    ],
    ['A Caddyfile of 10 MiB', /limit is 65536/, site(() => ({ caddy_custom_http: filler(10 * MIB) }))],
    [
      'A Caddyfile 5,000 deep',
      /more than 20 blocks/,
      site(() => ({ caddy_custom_http: 'route {\n'.repeat(5000) })),
      SLOW_MS,
    ],
    ['25 MB of routes', /the frontend is full/, manyRoutes, SLOW_MS],
  ],
  profiles: [
    ['A file of 200 MiB', /^exit 1: .*(64 MiB|67108864)/, profile(() => filler(200 * MIB))],
    [
      'A value that doubles 60 times',
      /^exit 1: .*past 64 MiB/,
      profile(() => `v0 = x\n${lines(60, (n) => `v${n + 1} = §{:v${n}}§{:v${n}}`)}`),
    ],
    [
      'References 50,000 deep',
      /^exit 1: .*deeper than 500/,
      profile(() => lines(50_000, (n) => `v${n} = §{:v${n + 1}}`)),
    ],
    [
      'Macros 20,000 deep',
      /^exit 1: .*"<=" goes/,
      profile(() => `<= m0\n${lines(20_000, (n) => `[m${n}]\n<= m${n + 1}`)}`),
    ],
    [
      '"extends" that doubles 40 times',
      /^exit 1: .*1000 files at most/,
      ({ check }) =>
        check('[buildout]\nextends = 0', { ...numbered(40, (n) => `[buildout]\nextends = ${n + 1} ${n + 1}`), 40: '' }),
    ],
    ['A range of a million million', /^exit 1: .*more than 10000000 items/, template('{{ range(10 ** 12) | length }}')],
    [
      'A list that doubles 60 times',
      /^exit 1: .*more than 10000000 items/,
      template('{% set l = [0] %}{% for n in range(60) %}{% do l.extend(l) %}{% endfor %}'),
    ],
    ['A macro that calls itself', /^exit 1: .*deep/, template('{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}')],
  ],
  command: [
    ['Parameters of 100 MiB', /^exit 1: .*(1 MiB|1048576)/, parameters(() => filler(100 * MIB))],
    ['Parameters a million deep', /^exit 1: .*deep/, parameters(() => `a: ${'['.repeat(1e6)}`)],
    ['Parameters with aliases of aliases', /^exit 1: .*alias/, parameters(() => aliasBomb((items) => `[${items}]`))],
    ['Parameters with XML entities', /^exit 1: .*DOCTYPE/, parameters(() => entityBomb('instance'))],
    ['80,000 parameters', /^exit 1: .*10000/, parameters(() => lines(80_000, (n) => `k${n}: v`)), SLOW_MS],
    ['Services of 100 MiB', /^exit 1: .*(8 MiB|8388608)/, services(() => filler(100 * MIB))],
    [
      'Services of 4 million values',
      /^exit 1: .*more than/,
      services(() => `services: [${'0,'.repeat(4e6)}]`),
      SLOW_MS,
    ],
    ['Services 8 million deep', /^exit 1: .*deep/, services(() => `services: ${'['.repeat(8e6)}`)],
    [
      'Services with merges of merges',
      /^exit 1: .*too many values/,
      services(() => `${aliasBomb((items) => `{<<: [${items}]}`)}services: *a12`),
    ],
  ],
}
