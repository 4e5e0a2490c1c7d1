import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { DAY } from '#runtime/time'

/** Unrelated certificates, and the keys of the first of them. */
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
