import { output, run } from './processes.ts'

/** Each entry turns a published URL into the stock client's command, which reads SQL from standard input. */
const CLIENTS = {
  'postgresql:': (url) => ['psql', ['-X', '-qAt', '-v', 'ON_ERROR_STOP=1', url.href]],
  'mysql:': (url) => [
    'mariadb',
    [
      ...['--no-defaults', '--default-character-set=utf8mb4', '-BN', '-h', url.hostname, '-P', url.port],
      ...['-u', url.username, `--password=${url.password}`, url.pathname.slice(1)],
    ],
  ],
}

export const clientOf = (url) => CLIENTS[new URL(url).protocol](new URL(url))

export const query = async (url, input) => (await output(...clientOf(url), { input })).trim()

export const tryQuery = (url, input) => run(...clientOf(url), { input })

export const withParts = (url, parts) => Object.assign(new URL(url), parts).href
