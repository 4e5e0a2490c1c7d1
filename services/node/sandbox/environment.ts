/** Profiles and services get nothing of the agent's environment except the absolute folders in its PATH. */
export function cleanEnvironment(home: string): NodeJS.ProcessEnv {
  const inherited = (process.env.PATH ?? '').split(':').filter((folder) => folder.startsWith('/'))
  const folders = new Set([...inherited, '/usr/local/bin', '/usr/bin', '/bin'])
  return { HOME: home, LANG: 'C.UTF-8', PATH: [...folders].join(':') }
}
