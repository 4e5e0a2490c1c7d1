import { createRequest, readRequest } from '#pki/requests'
import { issueCertificate, loadSigningCa } from '#pki/x509/certificates'
import { StorageLocation } from '#runtime/storage/location'
import { DAY } from '#runtime/time'
import { CA_SCHEMA } from '#services/ca/database'

/** Returns a certificate for `key` as the CA in `caDirectory` would have issued it some days ago. */
export async function backdated(caDirectory, key, days) {
  const db = await (await StorageLocation.of(CA_SCHEMA, { dir: caDirectory })).connect()
  const row = await db.selectFrom('issuers').selectAll().where('realm', '=', 'cas').executeTakeFirst()
  await db.destroy()
  const request = await readRequest(await createRequest(key, { name: 'old' }))
  const validity = { now: Date.now() - days * DAY, lifetimeMs: 93 * DAY }
  return (await issueCertificate(await loadSigningCa(row.key, row.certificate), request, validity)).pem
}
