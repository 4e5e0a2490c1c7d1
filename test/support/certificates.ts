import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import SQLite from 'better-sqlite3'
import { issueCertificate, loadIssuer } from '#pki/certificates'
import { createRequest, readRequest, requestedIdentity } from '#pki/requests'
import { DAY } from '#runtime/time'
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

/** A certificate for `key` as the CA in `caDirectory` would have issued it some days ago. */
export async function backdated(caDirectory, key, days) {
  const db = new SQLite(join(caDirectory, 'ca.sqlite'), { readonly: true })
  const row = db.prepare("select key, certificate from issuers where realm = 'cas'").get()
  db.close()
  const request = await readRequest(await createRequest(key, { name: 'old' }))
  const holder = { ...requestedIdentity(request), publicKey: request.publicKey }
  const validity = { now: Date.now() - days * DAY, lifetimeMs: 93 * DAY }
  return issueCertificate(await loadIssuer(row.key, row.certificate), holder, validity)
}
