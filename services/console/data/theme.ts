import { persistentStore } from './store.ts'

/** The chosen theme is `light` or `dark`. Until the user chooses, the system's preference applies. */
const theme = persistentStore('theme')

function applyTheme(): void {
  document.documentElement.dataset.theme = theme.get() ?? ''
}
applyTheme()
theme.subscribe(applyTheme)

export function toggleTheme(): void {
  const current = theme.get() ?? (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light')
  theme.set(current === 'dark' ? 'light' : 'dark')
}
