import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { output } from './processes.ts'

const KEY_OPTIONS = { rsa: ['-newkey', 'rsa:2048'], ec: ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'] }

/** Makes a certificate with openssl, as a vendor would. Without `host` it is a CA. */
export async function makeCertificate(directory, name, { issuer, host, type = 'ec' } = {}) {
  const keyFile = join(directory, `${name}.key`)
  const certFile = join(directory, `${name}.crt`)
  await output('openssl', [
    ...['req', '-x509', '-nodes', '-days', '30', '-subj', `/CN=${name}`, '-keyout', keyFile, '-out', certFile],
    ...KEY_OPTIONS[type],
    ...(issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : []),
    ...(host ? ['-addext', `subjectAltName=DNS:${host}`, '-addext', 'basicConstraints=CA:FALSE'] : []),
  ])
  return { keyFile, certFile, key: readFileSync(keyFile, 'utf8'), cert: readFileSync(certFile, 'utf8') }
}

export async function makeChain(directory, host, type = 'ec') {
  const root = await makeCertificate(directory, 'root')
  const intermediate = await makeCertificate(directory, 'intermediate', { issuer: root })
  const leaf = await makeCertificate(directory, 'leaf', { issuer: intermediate, host, type })
  return { root, intermediate, leaf }
}
