export type KeyFormat = 'pkcs8' | 'pkcs1' | 'sec1'

/** One thing that an uploaded file holds. The bytes are DER, except that an `encrypted-pem-key` is PEM. */
export interface BundleItem {
  kind: 'certificate' | 'request' | KeyFormat | 'encrypted-pem-key' | 'encrypted-der-key' | 'pkcs12'
  bytes: Buffer
}
