import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { output } from './processes.ts'

const curve = (name) => ['-newkey', 'ec', '-pkeyopt', `ec_paramgen_curve:${name}`]
const KEY_OPTIONS = {
  rsa: ['-newkey', 'rsa:2048'],
  'small-rsa': ['-newkey', 'rsa:1024'],
  ec: curve('P-256'),
  'ec-384': curve('P-384'),
  'ec-521': curve('P-521'),
  'odd-curve': curve('secp256k1'),
  ed25519: ['-newkey', 'ed25519'],
}

/** Makes a certificate with openssl, as a vendor would. Without `host`, the certificate is a CA's. */
export async function makeCertificate(
  directory,
  name,
  { issuer, host, type = 'ec', days = 90, extensions = [], env } = {},
) {
  const keyFile = join(directory, `${name}.key`)
  const certFile = join(directory, `${name}.crt`)
  const ofHost = host ? [`subjectAltName=DNS:${host}`, 'basicConstraints=CA:FALSE'] : []
  const parameters = [
    ...['req', '-x509', '-nodes', '-days', `${days}`, '-subj', `/CN=${name}`, '-keyout', keyFile, '-out', certFile],
    ...KEY_OPTIONS[type],
    ...(issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : []),
    ...[...ofHost, ...extensions].flatMap((extension) => ['-addext', extension]),
  ]
  await output('openssl', parameters, { env })
  return { keyFile, certFile, key: readFileSync(keyFile, 'utf8'), cert: readFileSync(certFile, 'utf8') }
}

/** Makes NAME.key and NAME.csr with openssl. */
export async function makeRequest(directory, name, { type = 'rsa', extensions = [], subject = `/CN=${name}` } = {}) {
  const [keyFile, requestFile, certFile] = ['key', 'csr', 'crt'].map((suffix) => join(directory, `${name}.${suffix}`))
  const files = ['-keyout', keyFile, '-out', requestFile]
  const added = extensions.flatMap((extension) => ['-addext', extension])
  await output('openssl', [
    'req',
    '-new',
    '-nodes',
    '-utf8',
    '-subj',
    subject,
    ...files,
    ...KEY_OPTIONS[type],
    ...added,
  ])
  return { keyFile, requestFile, certFile, key: readFileSync(keyFile, 'utf8'), csr: readFileSync(requestFile, 'utf8') }
}

/** Returns the file that an openssl command writes. */
export async function convert(directory, name, ...parameters) {
  await output('openssl', [...parameters, '-out', join(directory, name)])
  return readFileSync(join(directory, name))
}

export async function makeChain(directory, host, type = 'ec') {
  const root = await makeCertificate(directory, 'root')
  const intermediate = await makeCertificate(directory, 'intermediate', { issuer: root })
  const leaf = await makeCertificate(directory, 'leaf', { issuer: intermediate, host, type })
  return { root, intermediate, leaf }
}
