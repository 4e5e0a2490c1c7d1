import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { DAY } from '#runtime/time'

/** Returns a bundle of unrelated certificates, of which the first `keys` come with their keys. */
export async function bundleOf({ certificates = 1, keys = 1 }) {
  const validity = { now: Date.now(), lifetimeMs: 90 * DAY }
  let bundle = ''
  for (let index = 0; index < certificates; index++) {
    const [key, name] = [await generateKey(), `site${index}.test`]
    bundle += await createSelfSignedCertificate(key, { name, hosts: [name] }, validity)
    if (index < keys) bundle += key
  }
  return bundle
}
